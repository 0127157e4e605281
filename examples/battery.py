"""From measured files to a model and its plots: python battery.py train.csv test.csv

The files are those of docs/accuracy.md: a cell's overpotential, scheduled on its charge and its current.
"""

import sys

import matplotlib.pyplot as plt

import lpvc

columns = {"y": "overpotential", "u": "current", "p": ["soc", "inv_soc", "log_soc", "sqrt_abs_current"]}
training, test = (lpvc.read(path, **columns, time="time") for path in sys.argv[1:3])

# The file's columns are already the functions of the charge and the current that the model is affine in.
fit = lpvc.identify(training, 1, focus="simulation", degree=1, scheduled_output=True)
fit.model.save("battery.json")
result = lpvc.validate(fit.model, test)
print(fit, result, sep="\n\n")

result.plot_output()
plt.savefig("battery_output.png", dpi=100)
result.plot_residuals()
plt.savefig("battery_residuals.png", dpi=100)
fit.model.plot_bode(training)
plt.savefig("battery_bode.png", dpi=100)
