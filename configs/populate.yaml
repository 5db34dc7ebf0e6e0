# Households for four zones, with controls for the zones and for their districts.
input: {path: data/simulated_survey.csv, weight: weight}
variables: [age, tenure, car]
steps:
  - populate:
      areas: data/margins/zones.csv
      margins:
        - {path: data/margins/zone_ages.csv, wide: {name: age, columns: [young, middle, old]}}
        - data/margins/zone_tenures.csv
        - data/margins/district_cars.csv
output: ../results/populate
