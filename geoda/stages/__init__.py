"""The stages of one analysis, which `geoda.analysis.analyse` joins.

`settings` and `problem` say what is asked, and `tiled` cuts it up. Then come `observing`, `screening`,
`updating` (which runs `tile_update` on each tile) and `feedback`. Each stage gives values for a prior in
memory, and references to tasks for a lazy one.
"""
