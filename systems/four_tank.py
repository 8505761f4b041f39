"""The four tanks of Huang and Luo (2007): two pumps, each feeding a lower tank and the upper one across from it."""

import numpy as np

from lddr.systems.tank_network import TankNetwork

_PLANT = TankNetwork(
    area=np.ones(4),
    level=np.array([20.4, 20.4, 11.5, 11.5]),
    feed=np.full(4, 3.0),
    drains_to=np.array([-1, -1, 0, 1]),
    pump_of=np.array([0, 1, 1, 0]),
)
SCENARIOS, truth = _PLANT.SCENARIOS, _PLANT.truth
