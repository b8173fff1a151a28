# The manual and the API reference as one site: `mkdocs build`, or `mkdocs serve`.
site_name: jaxsvm
site_dir: build/site
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/reference.py
watch: [README.md, jaxsvm]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The theme's own would come from the network.
  features: [navigation.sections, content.code.copy, search.highlight]
extra_css: [style.css]

markdown_extensions:
  # A star before a word is a batch axis, not emphasis.
  - pymdownx.betterem: { smart_enable: all }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2
      # As on GitHub, so that a link to a heading works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search:
      # So that `forward_backward` and `jaxsvm.hmm.viterbi` are found by their parts.
      separator: '[\s\-_,:=.()\[\]"`/]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/reference.py:LazyExports"]
            # Types are in the signatures, where a missing one is mypy's to report.
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

# docs/reference.py adds the home page and the API reference.
nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - ideas.md
      - methods.md
  - Speech:
      - recogniser.md
      - deep.md
      - alignment.md
      - scoring.md
  - Python:
      - library.md
      - series.md
      - labelling.md
  - The papers:
      - augmented_models.md
      - noise.md
      - confusion.md
      - structured.md
      - discriminative.md
  - Reference:
      - commands.md
      - corpora.md
      - formats.md
      - results.md
      - architecture.md
      - upgrading.md
