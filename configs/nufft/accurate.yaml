# The defaults, unchanged. bjork train --help lists the keys.
