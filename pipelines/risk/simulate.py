"""Write a made-up table of motor policies beside this file, as policies.csv.

Claims depend on the driver's age, the engine's power, past claims and the region. Other columns only follow those,
and a hundred are noise.
"""

from pathlib import Path

import numpy as np
import pandas as pd

POLICIES = 20_000
REGIONS = {"north": 0.0, "east": 0.1, "south": -0.25, "west": 0.0, "capital": 0.4}  # with their log rate ratios

random = np.random.default_rng(3)
age = random.uniform(18, 80, POLICIES)
power = random.gamma(6, 0.15, POLICIES)
region = random.choice(list(REGIONS), POLICIES)
policies = pd.DataFrame(
    {
        "policy": [f"P{i:05}" for i in range(POLICIES)],
        "years": random.uniform(0.1, 3, POLICIES),
        "age_decades": age / 10,
        "licence_years": np.maximum(age - 18 - random.exponential(8, POLICIES), 0),
        "power_100kw": power,
        "car_value": 20_000 * power * random.lognormal(0, 0.3, POLICIES),
        "past_claims": random.poisson(0.4, POLICIES),
        "region": region,
        "parking": np.where(random.random(POLICIES) < np.where(region == "capital", 0.85, 0.2), "street", "garage"),
        "colour": random.choice(["black", "white", "grey", "red", "blue"], POLICIES),
        **{f"survey{j}": random.normal(size=POLICIES) for j in range(100)},
    }
)
log_rate = -1.6 - 0.015 * age + 0.5 * power + 0.25 * policies.past_claims + policies.region.map(REGIONS)
policies["claims"] = random.poisson(policies.years * np.exp(log_rate))
policies.round(2).to_csv(Path(__file__).with_name("policies.csv"), index=False)
