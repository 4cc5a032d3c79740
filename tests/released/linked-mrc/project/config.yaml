microscope:
  driver: none
imaging:
  pixel_nm: 6
