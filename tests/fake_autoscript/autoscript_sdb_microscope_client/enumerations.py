from enum import Enum

BeamType = Enum("BeamType", "ELECTRON ION")
CoordinateSystem = Enum("CoordinateSystem", "RAW SPECIMEN")
ImagingDevice = Enum("ImagingDevice", "ELECTRON_BEAM ION_BEAM")
PatternScanType = Enum("PatternScanType", "RASTER SERPENTINE")
PatterningState = Enum("PatterningState", "IDLE RUNNING PAUSED")


ScanningMode = Enum("ScanningMode", "FULL_FRAME REDUCED_AREA")
ScanningFilterType = Enum("ScanningFilterType", "NONE AVERAGING INTEGRATION")
