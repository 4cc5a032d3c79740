wafer:
  sections: 1
  grid: 1x1
imaging:
  tile_width_px: 128
  tile_height_px: 128
  pixel_nm: 6
multiresolution:
  overview_pixel_nm: 24
  regions: [{name: a, centre_um: [0.2, 0.1], size_um: [0.7, 0.7]}]
