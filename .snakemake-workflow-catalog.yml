usage:
  mandatory-flags:
    desc: >-
      First clone this repository, run `conda env create -f environment.yml` in it, and activate
      the environment `smartem`. The Snakefile imports the package that this installs. For jobs in
      an environment of their own, set SMARTEM_SOURCE to the full path of the clone.
  software-stack-deployment:
    conda: true
  report: true
