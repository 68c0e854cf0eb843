site_name: Bjork
site_description: Learn MRI k-space trajectories from scans
site_dir: outputs/manual
use_directory_urls: false  # so that the site also opens from the disk, though its search needs a server

theme:
  name: material
  font: false  # the pages load nothing from other hosts
  features: [navigation.sections, content.code.copy, search.highlight]

extra_css: [site.css]
plugins: [search]
hooks: [scripts/manual/site_hooks.py]

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 3
  - pymdownx.highlight
  - pymdownx.superfences

# Under --strict each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Bjork: index.md
  - Learn:
      - method.md
      - tutorial-2d.md
      - tutorial-3d.md
      - conventions.md
  - Design a trajectory:
      - data.md
      - fastMRI: fastmri.md
      - configuration.md
      - trajectories.md
      - 3d.md
      - reconstructions.md
      - evaluation.md
      - own-parts.md
      - python.md
      - clusters.md
  - Scan:
      - scanner.md
      - sequences.md
      - raw-data.md
      - gradients.md
  - Measurements:
      - results.md
      - performance.md
      - paper.md
  - Reference:
      - reference/keys.md
      - reference/api.md
      - formats.md
      - pulseq-rules.md
      - upgrading.md
  - Develop:
      - architecture.md
      - contributing.md
