site_name: pcavars
site_description: Collective variables for PLUMED, and free energies from biased runs
site_dir: build/site
use_directory_urls: false # so that the site also opens from a folder, without a server
strict: true
exclude_docs: "*.py*"
hooks: [docs/site_hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

extra_css: [site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - install.md
  - Tutorials:
      - tutorials/protein.md
      - tutorials/states.md
      - tutorials/reweighting.md
  - How to:
      - sampling.md
      - build.md
      - ensembles.md
      - analysis.md
      - plumed.md
      - picking.md
      - running.md
      - engines.md
      - exploring.md
      - free-energy.md
      - weights.md
      - data.md
      - files.md
      - python.md
      - cluster.md
      - symptoms.md
  - Reference:
      - commands.md
      - api.md
      - methods.md
      - exactness.md
      - performance.md
      - development.md
