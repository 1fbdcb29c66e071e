"""Sizes past which input is refused. Each is far above real use; docs/study-file.md lists them."""

STUDY_BYTES = 1_000_000
TABLE_BYTES = 250_000_000
UNPACKED_BYTES = 1_000_000_000  # of a workbook or a Parquet file
ROWS = 5_000_000
COLUMNS = 2_000
WORKBOOK_CELLS = 30_000_000
AGE_CLASSES = 300
YEARS = 500
INTERVALS = 10_000  # of known fates, which may be days
AREAS = 500
GROUPS = 26
CELLS = 5_000_000  # areas * years * sexes * age classes
PROCESS_AREA_YEARS = 2_500  # up to this, a study may take four times the memory below
PROCESS_YEARS = 150
PROCESS_MEGABYTES = 1_500  # beyond the program itself, which brings it to about 2 GB
FORMULA_CHARACTERS = 2_000
NESTING = 20
TERMS = 60
PARAMETERS = 600
FORMULAS = 1_100_000
LISTED_GROUPINGS = 2_000
MODELS = 200_000_000
FITS = 2_000_000_000
PREDICTIONS = 500_000
DESIGN_CELLS = 50_000_000  # rows * columns
TABLES = 12  # of one kind
