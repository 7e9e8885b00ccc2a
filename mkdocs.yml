site_name: fvi
strict: true
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - installing.md
  - tutorial.md
  - Problems:
      - problems.md
      - checks.md
      - integral-equations.md
      - linear-control.md
      - control-accuracy.md
      - pde.md
      - h1.md
      - meshes.md
      - problem-files.md
      - catalog.md
  - Solving:
      - methods.md
      - algorithms.md
      - control-algorithms.md
      - results.md
      - checkpoints.md
      - pickling.md
      - parallel.md
      - embedding.md
      - command-line.md
      - container.md
      - limits.md
  - Experiments:
      - papers.md
      - rates.md
      - studies.md
      - comparing.md
      - weak-strong.md
      - weak-limit.md
      - performance.md
  - Reference:
      - architecture.md
      - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            inherited_members: false
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            docstring_options:
              # A class's docstring describes the arguments of its constructor, or of its parent's.
              warn_unknown_params: false
              warn_missing_types: false
