# Only `--software-deployment-method conda` uses this. The package is not on PyPI, so it comes
# from SMARTEM_SOURCE: the full path of the clone or wheel that Snakemake itself runs with.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - ${SMARTEM_SOURCE}
