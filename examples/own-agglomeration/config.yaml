# A small simulated wafer. Run `smartem run .` or `snakemake --cores 4` in this folder.
format_version: 3
wafer:
  sections: 4
  grid: 2x2
  overlap: 0.2
imaging:
  tile_width_px: 256
  tile_height_px: 256
  pixel_nm: 6
