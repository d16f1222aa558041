"""Global kriging on a grid through nested tiles: a plan made on the host, and one pure run.

The files, in the order to read them:

    problem, roughness, costs, sizing     what is asked, which sites are rough, and the levels
    geometry, scattered, rulers, kinks    where tiles lie
    plan                                  each tile's indices
    forms, bilinear, radial               the arithmetic of a tile, a moving average, and a table
    run, descent                          from the system to the top tiles, and down to the cells
    tiled and sweep; whole                for the verbs; for the core
"""
