"""The grids of geostatistics and GIS programs: GSLIB, SGeMS, geone and ESRI."""
