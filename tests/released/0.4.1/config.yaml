# Paths start from this folder. The manual's config/README.md lists every other key.
format_version: 2           # leave this as it is
wafer:
  sroi:                     # the file that says where the sections lie
  sections: 3               # image only this many; empty for all
  grid: "1x2"               # tiles for each section, as rows x columns
  overlap: 0.25             # the share of a tile that its neighbour covers too
  section_nm: 30            # section thickness
imaging:
  tile_width_px: 192        # nothing under imaging can change once raw/ holds scans
  tile_height_px: 192       # frame height
  pixel_nm: 6               # pixel size
  scan_dwell_ns: 50         # the first scan, of the whole tile
  rescan_dwell_ns: 300      # the rescans
  rescan_rate: 0.35         # the largest share that is rescanned; 0 for a uniform scan
  rounds: 3                 # rescans for each tile
microscope:
  driver: "simulator"       # simulator, autoscript, obi, or none for imported tiles
  allow_hardware: false     # must be true before a real microscope is used
  host:                     # the address of the microscope's server
borders:
  model:                    # your own network for cell borders; empty for the starter
align:
  bad_sections: []          # names of sections to leave out
agglomerate:
  threshold: 0.4            # higher gives more splits, and lower more merges
synapses:
  enabled: true             # whether to look for synapses
  min_per_connection: 1     # weaker connections are left out
proofreading:
  edits: edits.csv
  skeletons: traced.swc
export:
  shapes: 2
  precomputed: []
homogenize:
  enabled: false
