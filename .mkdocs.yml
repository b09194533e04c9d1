# mkdocs serve -f .mkdocs.yml
site_name: cvxcard
site_description: Count nonzeros in CVXPY
docs_dir: docs
strict: true
theme:
  name: readthedocs

nav:
  - Overview: index.md
  - Use:
      - guide.md
      - cookbook.md
      - frontiers.md
      - extending.md
      - lessons.md
  - Algorithms:
      - auto: algorithms/auto.md
      - exact: algorithms/exact.md
      - rp, lp, exp: algorithms/rp.md
      - dc, l1: algorithms/dc.md
      - pd: algorithms/pd.md
      - palm: algorithms/palm.md
      - pspg: algorithms/pspg.md
      - algorithms/conditions.md
      - engines/linear.md
      - engines/integers.md
      - engines/projection.md
  - Reference:
      - api.md
      - limits.md
      - benchmarks.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.arithmatex:
      generic: true

# arithmatex writes \( \) and \[ \], which MathJax reads by default.
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
extra_css:
  - style.css
