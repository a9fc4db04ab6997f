"""What each keyword means for the permeability field. A keyword in no table is refused."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


GRID_SECTIONS = _names("GRID EDIT")
OTHER_SECTIONS = _names("RUNSPEC PROPS REGIONS SOLUTION SUMMARY SCHEDULE OPTIMIZE")

PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
WIDTHS = ("DX", "DY", "DZ")
MULTIPLIERS = _names("MULTX MULTY MULTZ MULTX- MULTY- MULTZ-")
# One value a cell, 1 unless given.
FACTORS = MULTIPLIERS | _names("NTG ACTNUM MULTPV")
# One value a cell, of which the lower layers may be left out.
LAYERED = _names("DX DY DZ TOPS")
# If these are given for the top layer alone, the cells below repeat it, as in OPM's parser.
FROM_TOP_LAYER = _names("PERMX PERMY PERMZ PORO")
PINCHES = _names("PINCH PINCHOUT PINCHXY")
CELL_ARRAYS = (
    FACTORS
    | LAYERED
    | frozenset(PERMEABILITIES)
    | _names("PORO PORV MINPVV DEPTH MULTNUM FLUXNUM OPERNUM SATNUM FIPNUM PVTNUM EQLNUM")
)
OTHER_ARRAYS = _names("DXV DYV DZV DEPTHZ COORD ZCORN")
BOX_OPERATIONS = _names("EQUALS COPY MULTIPLY ADD MINVALUE MAXVALUE OPERATE")
# The operations on a region, each with the equivalent operation on a box.
REGION_OPERATIONS = {
    "EQUALREG": "EQUALS",
    "COPYREG": "COPY",
    "MULTIREG": "MULTIPLY",
    "ADDREG": "ADD",
    "OPERATER": "OPERATE",
}
OPERATIONS = BOX_OPERATIONS.union(REGION_OPERATIONS)

# These have no effect on a steady single-phase problem on a rectilinear grid.
IRRELEVANT_ALONE = _names(
    "ECHO NOECHO WARN NOWARN INIT NEWTRAN OLDTRAN OLDTRANR NOGGF NONNC DUMPFLUX RPTISOL "
    "OIL WATER GAS DISGAS VAPOIL UNIFIN UNIFOUT FMTIN FMTOUT NOSIM"
)
IRRELEVANT_WITH_RECORD = _names(
    "MAPAXES MAPUNITS GRIDFILE COORDSYS FILEUNIT MINNNCT JFUNC "
    "RPTGRID RPTGRIDL RPTINIT MESSAGES MESSAGE DEBUG FORMFEED EXTRAPMS BOUNDARY START TABDIMS "
    "EQLDIMS WELLDIMS REGDIMS FAULTDIM"
)
# These only divide the cells of a local grid.
LOCAL_DIVISIONS = _names("NXFIN NYFIN NZFIN HXFIN HYFIN HZFIN")
METRES = {"METRES": 1.0, "FEET": 0.3048, "CM": 0.01}
# The unit of length, and how many cubic ones make a unit of pore volume.
UNIT_SYSTEMS = {
    "METRIC": ("METRES", 1.0),
    "PVT-M": ("METRES", 1.0),
    "LAB": ("CM", 1.0),
    "FIELD": ("FEET", 5.614583),
}

_REFUSED_BY_EFFECT = {
    "defines faults, or seals them (FAULTS, MULTFLT)": "FAULTS MULTFLT THPRESFT",
    "sets transmissibilities": "TRANX TRANY TRANZ TRANR TRANTHT TRANGL MULTREGT PERMAVE DZNET",
    "connects cells that are not neighbours": "NNC EDITNNC EDITNNCR",
    "adds an aquifer": "AQUNUM AQUCON AQUANCON AQUCT AQUNNC",
    "refines or coarsens the grid locally": "RADFIN RADFIN4 REFINE COARSEN AUTOCOAR",
    "makes the grid radial or unstructured": "RADIAL SPIDER INRAD DR DRV DTHETA DTHETAV PEBI",
    "adds a second porosity": "DUALPORO DUALPERM DPGRID",
    "gives off-diagonal permeabilities": "PERMXY PERMYZ PERMZX",
    "moves the corners of cells": "ADDZCORN EQLZCORN",
    "copies one box into another": "COPYBOX",
    "deactivates cells": "COLLAPSE USEFLUX",
    "reads a binary file": "GDFILE IMPORT GETDATA PETGRID",
    "makes the deck depend on the simulator": "SKIP100 SKIP300 PYINPUT COLUMNS",
}
REFUSED = {name: effect for effect, names in _REFUSED_BY_EFFECT.items() for name in names.split()}

# The only keywords that are looked for in the sections after GRID and EDIT.
AFTER_GRID = (
    _names("INCLUDE END ENDINC SKIP MULTFLT MULTREGT TRANX TRANY TRANZ")
    | GRID_SECTIONS
    | OTHER_SECTIONS
    | MULTIPLIERS
    | frozenset(PERMEABILITIES)
)
# The only keywords that are looked for in RUNSPEC.
SIGNIFICANT = (
    AFTER_GRID
    | CELL_ARRAYS
    | OTHER_ARRAYS
    | OPERATIONS
    | _names("TITLE DIMENS SPECGRID PATHS BOX ENDBOX MINPV MINPORV GRIDUNIT GRIDOPTS CARFIN")
    | frozenset(UNIT_SYSTEMS)
    | frozenset(REFUSED)
)
KNOWN = SIGNIFICANT | PINCHES | {"GDORIENT"} | IRRELEVANT_ALONE | IRRELEVANT_WITH_RECORD
