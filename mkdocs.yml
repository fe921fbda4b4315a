site_name: probitvb
site_description: Bayesian probit regression with R-style formulas and statsmodels-style results
strict: true
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
watch: [probitvb, vignettes, README.md, CHANGELOG.md]
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [dataclasses, "docs/hooks.py:AsCalled"]
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Contents: index.md
      - A first result: start.md
      - changelog.md
  - Guide:
      - guide/choosing.md
      - guide/data.md
      - guide/priors.md
      - guide/counts.md
      - guide/groups.md
      - guide/ordered.md
      - guide/results.md
      - guide/effects.md
      - guide/display.md
      - guide/saving.md
      - guide/scale.md
      - guide/sklearn.md
  - Vignettes:
      - A first analysis: vignettes/first_analysis.md
      - A trial and a bioassay: vignettes/trial_and_bioassay.md
      - Repeated measures: vignettes/repeated_measures.md
      - Poststratification: vignettes/poststratification.md
      - From words to a finding: vignettes/words.md
      - Priors and interactions: vignettes/priors.md
      - The Alzheimer study: vignettes/alzheimer.md
      - The simulation study: vignettes/simulation.md
  - Reference:
      - reference/api.md
      - reference/formulas.md
      - reference/data.md
      - reference/priors.md
      - reference/effects.md
      - reference/display.md
      - reference/warnings.md
      - reference/limits.md
      - reference/files.md
  - Methods:
      - methods/accuracy.md
      - methods/mathematics.md
      - methods/groups.md
      - methods/wide.md
      - methods/sampler.md
      - methods/checks.md
      - methods/sandwich.md
      - methods/effects.md
      - methods/scale.md
      - methods/saving.md
      - methods/benchmarks.md
      - methods/references.md
      - methods/architecture.md
