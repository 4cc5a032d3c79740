# Paths start from this folder. The manual's config/README.md lists every other key.
format_version: 2           # leave this as it is
not_tissue: []
wafer:
  sroi:                     # the file that says where the sections lie
  sections:                 # image only this many; empty for all
  grid: "3x3"               # tiles for each section, as rows x columns
  overlap: 0.1              # the share of a tile that its neighbour covers too
  section_nm: 30            # section thickness
imaging:
  tile_width_px: 2048       # nothing under imaging can change once raw/ holds scans
  tile_height_px: 1768      # frame height
  pixel_nm: 6               # pixel size
  scan_dwell_ns: 75         # the first scan, of the whole tile
  rescan_dwell_ns: 800      # the rescans
  rescan_rate: 0.1          # the largest share that is rescanned; 0 for a uniform scan
  rounds: 1                 # rescans for each tile
microscope:
  driver: "none"            # simulator, autoscript, obi, or none for imported tiles
  allow_hardware: false     # must be true before a real microscope is used
  host:                     # the address of the microscope's server
borders:
  model:                    # your own network for cell borders; empty for the starter
align:
  bad_sections: []          # names of sections to leave out
series:
  corrections: []
homogenize:
  enabled: false
agglomerate:
  threshold: 0.4            # higher gives more splits, and lower more merges
synapses:
  enabled: true             # whether to look for synapses
  min_per_connection: 3     # weaker connections are left out
proofreading:
  edits:                    # the viewer sets this at your first edit
