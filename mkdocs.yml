site_name: ceed-pp
site_description: Economic and emission dispatch with uncertain wind, on pandapower nets
copyright: Copyright the ceed-pp contributors. BSD 3-Clause License.
use_directory_urls: false  # so that the built manual also opens from disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Start: index.md
  - Tutorials: [dispatch.md, real-nets.md, own-case.md, losses.md, reports.md, audit.md, objectives.md, fronts.md, buses.md, security.md, schedule.md, non-convex.md, studies.md, extending.md]
  - Reference: [command.md, reference.md, data.md, profiles.md, cases.md, verdicts.md, limits.md, glossary.md]
  - Method: [problems.md, method.md, method-load-flow.md, method-losses.md, method-security.md, method-schedule.md, architecture.md]
  - Benchmarks: [benchmarks.md, nets.md, benchmarks-real-nets.md, benchmarks-losses.md, benchmarks-dispatch.md, benchmarks-fronts.md, benchmarks-security.md, benchmarks-schedule.md, paper.md]

hooks: [docs/mathml.py]
exclude_docs: |
  mathml.py
  __pycache__/
extra_css: [style.css]

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - pymdownx.superfences:
      custom_fences: [{ name: math, class: math }]
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # names are imported lazily, and options are listed at run time
            filters: ["!^_"]
            heading_level: 3
            inherited_members: [save, to_dict, apply, units, wind, violations, binding, buses, price_reason, loads, losses_by_branch, losses_by_level, branches, controls, outages, risk]
            members_order: source
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
