site_name: diffrax-taylor
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - index.md
  - tutorial.md
  - How-to guides:
      - choosing.md
      - switches.md
      - triggers.md
      - stiff.md
      - dae.md
      - transformations.md
      - fitting.md
      - precision.md
      - gpu.md
      - sympy.md
      - migrating.md
  - Reference:
      - api.md
      - fields.md
      - backends.md
      - diffrax.md
      - failures.md
      - benchmarks.md
      - architecture.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
