# @package _global_
# The committed leaderboard on real data. The files do not ship: docs/which-method.md gives their sources.
defaults: [validate, _self_]
name: real_panels
data:
  folder: .
grid:
  - data.file: [fama_french/100_Portfolios_10x10.CSV, panels/25_ME_OP_later.csv.gz, panels/nyc_taxi_tensor.mat]
  - data.file: [panels/PRSA_3sites_2013.zip, panels/oecd_stat_eps.csv.gz, panels/Grunfeld.rda]
  - {data.file: [panels/gapminder.tsv.gz, panels/yfinance_multi.csv.gz], data.transform: [logdiff]}
  - {data.file: [panels/JSTdatasetR4.dta], data.transform: [diff], data.min_coverage: [0.8]}
  - {data.file: [panels/fixest_trade.RData], data.aggregate: [sum], data.transform: [log]}
  - {data.file: [panels/eurostat_demo_mlexpec.tsv.gz], data.where: [sex=T], data.min_coverage: [0.5]}
