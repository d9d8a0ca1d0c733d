site_name: fastecpr
theme: readthedocs
nav:
  - index.md
  - Tutorial: tutorial.md
  - Coded patterns: coded.md
  - Holograms: holograms.md
  - Scans: scans.md
  - Fourier ptychography: fourier.md
  - Bragg peaks: bragg.md
  - Measuring: measuring.md
  - Behind a camera: live-tutorial.md
  - Your own prior: prior-tutorial.md
  - Priors, gradients and ONNX: learning.md
  - Live runs: live.md
  - Python: python.md
  - Command line: command-line.md
  - Detectors: detector.md
  - The verdict: verdict.md
  - Files: files.md
  - Extending: extending.md
  - Results: results.md
  - Speed: speed.md
  - Method: method.md
  - The paper: paper.md
  - GPU: gpu.md
  - API reference: reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: ["."]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "^__call__$"]
