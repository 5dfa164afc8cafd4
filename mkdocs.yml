site_name: perish
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: readthedocs
  highlightjs: false # It would come from another host.
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            inherited_members: [fit, level]
            heading_level: 2
            members_order: __all__
            merge_init_into_class: true
            separate_signature: false
            docstring_section_style: list
            docstring_options: { warnings: false }
nav:
  - Overview: index.md
  - Start:
      - Score an agent: tutorials/agent.md
      - Test a rule: tutorials/rule.md
      - Learn demand: tutorials/unknown-demand.md
      - Write a model: tutorials/model.md
      - Order from a till export: tutorials/shop.md
      - Which policy should I use?: which-policy.md
      - Glossary: glossary.md
  - Model and policies:
      - model.md
      - models.md
      - environment.md
      - policies.md
      - externality.md
      - unknown-demand.md
      - solver.md
      - fitted-values.md
  - Scoring:
      - evaluation.md
      - fill-rates.md
      - bounds.md
      - agents.md
      - learning.md
      - studies.md
  - Sales:
      - backtest.md
      - forecast.md
      - order-sheet.md
      - ledger.md
      - sales-files.md
  - Results:
      - suites.md
      - leaderboard.md
      - challenge.md
      - lost-sales.md
      - speed.md
  - Reference:
      - api.md
      - commands.md
      - formats.md
      - sources.md
      - contributing.md
