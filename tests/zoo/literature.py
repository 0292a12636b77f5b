"""All the published models of the zoo, by name. The equations follow the papers; the numbers are chosen here."""

from tests.zoo import disease, facilitation, generations, predation, ratios, resources, structure, switches, timing

THEMES = (predation, ratios, facilitation, disease, resources, structure, timing, switches, generations)
LITERATURE = {case.name: case for theme in THEMES for case in theme.CASES}
