# conda env create -f environment.yml && conda activate smartem
# micromamba takes the same words.
# For training, add PyTorch: pip install torch
name: smartem
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint requirements/run.txt
      - --editable .
