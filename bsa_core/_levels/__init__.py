"""The model of a series, which is one advertiser's event against its benchmark, day by day.

    IPW on day t = level(t) × benchmark on day t, give or take sampling, noise and scatter

The level is constant between steps. Scatter is the disagreement from day to day that is in
proportion to the total.
"""
