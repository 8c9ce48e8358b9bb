"""The two ends of a problem. One that is infinite or singular is replaced by a regular one.

`posing` reads a problem into a `Domain`, and `ends` has the conditions. Each kind of plan in
`boundary` has a module that looks at V, one that plans, and one that makes the regular problem:

| Plan | Looks | Plans | Makes |
|---|---|---|---|
| `Cut` | `asymptote`, `tails` | `cuts` | `cut_off` |
| `Layer` | `logarithmic` | `layers` | `mapped` |
| `Ray` | `asymptote` | `rays` | `_propagators.ray` |

`beyond` looks past a cut for what the plan has missed, and `truncation` past a finite end.
"""
