site_name: numpyro_lincon
site_description: Shrinkage priors under linear constraints for NumPyro
strict: true
# Pages keep their folders, so the same links and pictures serve the site and plain Markdown.
use_directory_urls: false
# docs/site/build.py fills this folder, and then runs Zensical.
docs_dir: build/manual

theme:
  variant: classic
  font: false # The theme's own fonts come from another host.
  icon:
    logo: material/sigma
  palette:
    primary: blue grey
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra:
  generator: false
extra_css: [site/style.css]

validation:
  not_found: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            extensions: [docs/site/docstrings.py]
            filters: ["!^_", "!^(tree_(un)?flatten|process_message|postprocess_message)$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - formulas.md
      - families.md
      - smooths.md
      - expressions.md
      - answers.md
      - tutorial.md
      - fitting.md
      - prediction.md
      - translation.md
  - Worked cases:
      - cases/barley.md
      - cases/survey.md
      - cases/glass.md
      - cases/electricity.md
      - cases/tobacco.md
      - cases/alcohol.md
  - Build a model:
      - priors.md
      - constraints.md
      - inequalities.md
      - factors.md
      - tables.md
      - correlated.md
      - graphs.md
      - numpyro.md
      - batches.md
  - Look up:
      - reference.md
      - Examples: scripts/examples.md
      - method.md
      - benchmarks.md
      - simulation.md
      - contributing.md
