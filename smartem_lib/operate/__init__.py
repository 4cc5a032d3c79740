"""Operating a project's microscope: measuring it, planning the wafer, and imaging."""
