format_version: 1
wafer: {sections: 2, grid: 1x1}
imaging: {tile_width_px: 128, tile_height_px: 128, pixel_nm: 6}
homogenize: {enabled: false}
export: {precomputed: []}
