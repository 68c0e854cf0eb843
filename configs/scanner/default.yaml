# The defaults, unchanged. bjork check --help lists the keys.
