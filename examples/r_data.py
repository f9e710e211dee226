"""Public data that R and its package fields ship, as pandas tables.

On Debian, `apt install r-cran-fields` brings both.
"""

import io
import shutil
import subprocess

import pandas as pd

SOURCES = {
    # Mean summer rainfall at 1,720 stations, from the Global Historical Climatology Network.
    "rainfall": """
        data(NorthAmericanRainfall, package = "fields")
        with(NorthAmericanRainfall,
             data.frame(lon = longitude, lat = latitude, km = elevation / 1000, mm = precip / 10))
    """,
    # Mean daily highs from March to May, at stations round Colorado, from 1895 to 1997.
    "colorado": """
        data(COmonthlyMet, package = "fields")
        station <- as.vector(col(CO.tmax.MAM))
        na.omit(data.frame(lon = CO.loc$lon[station], lat = CO.loc$lat[station],
                           km = CO.elev[station] / 1000, year = CO.years[row(CO.tmax.MAM)],
                           high = as.vector(CO.tmax.MAM)))
    """,
    # 1,000 earthquakes near Fiji, from the Harvard PRIM-H project, and how many stations saw each.
    "quakes": "with(quakes, data.frame(lon = long, lat, magnitude = mag, stations))",
}


def read(name):
    if shutil.which("Rscript") is None:
        raise SystemExit("these data need R and its package fields; on Debian, r-cran-fields")
    code = f"write.csv({{{SOURCES[name]}}}, row.names = FALSE)"
    done = subprocess.run(["Rscript", "-"], input=code, capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(done.stdout))
