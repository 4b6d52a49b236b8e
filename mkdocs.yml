site_name: jaxqp
site_description: A differentiable convex QP layer for JAX
site_dir: build/site
use_directory_urls: false  # The site then opens from disk, with no server.
strict: true
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Learn:
      - Getting started: getting-started.md
      - Tutorial: tutorial.md
      - Examples: examples.md
      - Recipes: recipes.md
  - Guides:
      - Diagnosing: diagnosing.md
      - Gradients: gradients.md
      - Accuracy: accuracy.md
      - Structured problems: structured.md
      - PyTorch: pytorch.md
      - CVXPY: cvxpy.md
      - Frameworks and devices: frameworks.md
      - Migrating: migrating.md
  - Reference:
      - Arguments and options: api.md
      - Functions and classes: reference.md
      - Glossary: glossary.md
  - Background:
      - The method: method.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    primary: blue grey
    accent: indigo

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/fence_doctests.py]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
