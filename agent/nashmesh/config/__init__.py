"""Game files and player files: reading, checking and splitting them.

`documents` turns TOML or JSON into tables, and validation errors into sentences that say where.
Each kind of game (kinds/) has a model of its game file and of its player files. A `Game` is always
split into player files first, and each of those builds its own player, just as an agent does.
`sources` loads the data and the code that a file names, and `split` copies them for a node.
"""
