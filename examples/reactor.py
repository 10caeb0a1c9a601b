"""An unstable reactor that follows set-points on one thermometer, with limited cooling and a bound on its heat."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

from pqr_control import basin, from_nlsys, limit, output_feedback, pqr, track

COOLANT, HOTTEST = (275, 325), 385  # K


def reactor(t, x, u, params):
    """In minutes, mol/l and K."""
    concentration, temperature = x
    consumed = 7.2e10 * np.exp(-8750 / temperature) * concentration
    heat = 50_000 * consumed + 500 * (u[0] - temperature)
    return [1 - concentration - consumed, 350 - temperature + heat / 239]


plant = ct.nlsys(reactor, states=["concentration", "temperature"], inputs="coolant")
rest = ct.find_operating_point(plant, [0.5, 350], 300, [0, 350], output_indices=[1])
ctrl = pqr(from_nlsys(plant, rest, degree=5), np.diag([100, 0.04]), 0.01, degree=5)
ctrl = limit(ctrl.absolute(), *COOLANT)

# A run that passes the bound on its way counts as violated, even if it then settles.
print(basin(ctrl, 8, box=[0.3, 15], samples=100, bounds=([0, 0], [1, HOTTEST])))

tracker = track(ctrl, ["temperature"])
tracker = output_feedback(tracker, ["temperature"], np.diag([0.1, 400]), 4)
minutes = np.linspace(0, 15, 751)
wanted = np.select([minutes < 1, minutes < 6, minutes < 11], [350, 360, 370], 355)
loop = tracker.closed_loop(sample_time=0.02)
start = np.pad(rest.states, (0, tracker.nstates))  # The observer's states follow the plant's, and start as zeros.
run = ct.input_output_response(loop, minutes, [wanted, 0 * minutes], start)
concentration, temperature = run.states[:2]
print(f"Over the set-points the temperature peaks at {temperature.max():.1f} K, and ends at {temperature[-1]:.1f} K")

figure, axes = plt.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")
axes[0].plot(minutes, temperature, label="temperature")
axes[0].step(minutes, wanted, "--", where="post", label="set-point")
axes[0].axhline(HOTTEST, color="0.4", linestyle=":", label="bound")
axes[0].set_ylabel("K")
axes[0].legend()
axes[1].plot(minutes, concentration)
axes[1].set(xlabel="Time (min)", ylabel="concentration (mol/l)")
figure.savefig("reactor.png")
print("Wrote reactor.png")
