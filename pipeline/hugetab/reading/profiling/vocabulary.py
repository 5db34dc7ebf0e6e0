"""What the names and titles of columns suggest. They say what to test or to ask, and prove nothing."""

import re

from hugetab.reading.formats.printed import JOINT

_PERSON = r"hh|h|p|house(hold)?|person|pers|resp(ondent)?|case|subj(ect)?|patient|student|ind(iv(idual)?)?|user|record"
NAMES = {
    "frequency": r"counts?|freq(uency|s)?|anzahl|effectifs?|häufigkeit|frecuencia",
    "value": r"n|nb|(obs(ervation)?[_ ]?)?values?|obs(ervation)?|wert|valeur|valore?|waarde|värde|verdi|値",
    "count": r"(.*[_ .])?(counts?|freq|number|total|population|pop|persons|people|households|cases|deaths|births"
    r"|estimate|personen|einwohner|bevölkerung|personnes|personas|población|aantal|antal)([_ .].*)?|n_.*|人口|人数",
    "statistic": r"\D*%.*|(.*[_ .(])?(rates?|ratio|percent(age)?|pct|proportion|mean|median|avg|moe|margin of error"
    r"|std\w*|standard error|density|km2|lat(itude)?|lon(gitude)?|taux|tasa|anteil|decimals|unit_mult)([_ .)].*)?",
    "derived": r"(.*[_ .(])?(pc|share|prop|average|margin|error|se|sd|cv|ci|lower|upper|limit|index|rank)([_ .)].*)?",
    "level": r"(under|over|normal|healthy|old|working|school) ?(weight|age)",
    "amount": r"(.*[_ .])?(income|inc|earn\w*|wages?|salary|pay|price|cost|sales|amount|spend\w*"
    r"|scores?|marks?|rating"
    r"|hours|minutes|days|height|length|bmi|yield|temp\w*|distance|duration|einkommen|revenu|ingresos?)[_ .]?\d*",
    "age": r"(.*[_ .])?(age[ap]?|ridageyr|alter|edad|âge|eta|età|idade|leeftijd|ålder|alder|wiek"
    r"|年齢)(_?(a|years|yrs))?",
    "time": r"years?|time([_ ]period)?|ref_date|date|period|month|quarter|week|wave|tid|jahr|zeit"
    r"|année|año|periodo|år|vuosi",
    "measure": r"units?([_ ]of)?([_ ]measure)?|uom|measures?(_name)?|statistics?|indicators?"
    r"|indic(_\w+)?|contents(code)?|(.* )?(indicador(es)?|indicateurs?|indikator(en)?)|einheit|unité|unidad|tiedot",
    "flag": r".*(flag|status|symbol|footnote|note|conf|quality|comment)s?\b.*|\w+_q",
    "code": r"(.*[_ ])?(occ(up\w*|p|soc|\d*)|ind(ustr\w*|p|naics|\d*)|isco\w*|isic\w*|naics\w*"
    r"|nace\w*|soc(p|\d*)|sic\d*"
    r"|icd\d*|\w*code|\w*fips?|zip|puma\d*|county|state|st|country|region|district|municipality|bpl\w*|pobp)([_ ].*)?",
    "place": r"(.*[_ ])?(area|tract|zone|geo\w*|ward|town|city|province|commune|kreis|gemeinde|kommun\w*)([_ ].*)?",
    "region": r"(.*[_ ])?(country|regi[oó]n|county|state|district|municipality|alue|land|pays)",
    "identifier": r"(.*[_ .])?id[_ ]?(no|num|nr|ent)?\d?|id[_ .].*|(?-i:.*[a-z](ID|Id))|row|index",
    "person": rf"id_?(no|num|nr)?|({_PERSON})[_ .]?(id|no|num|number|nr)|(cb)?serial(no)?"
    r"|cpsid[pv]?|asecidp?|seqn|hhx"
    r"|respondent|household|person|case|subject|patient|student|participant|record|name",
    "person number": r"pernum|sporder|lineno|p(erson)?[_ ]?(no|num|number|line)",
    "weight": r".*(weight|wgt|wght|wt)[a-z]{0,2}_?\d*|(wt|weight|wgt).*|.*gewicht|i?pond.*|(peso"
    r"|fexp|fac_?exp).*|factor|pw",
    "body weight": r"(.*(body|birth).*|weight|wt|peso|gewicht|bmxwt)_?(kg|lbs?|g|\d*)",
    "household": r"hh?.*|.*(hh|household).*|wgtp|.*wth",
    "strata": r"(.{0,4}|.*[_ ])strat(a|um|o)?(_?id|_?var|_\w+|\d*)|sdmvstra|v(ar|e)str|estrato|_ststr",
    "psu": r"(.{0,5}|.*[_ ])psu(_?id|_\w+|\d*)|(.*_)?clust(er)?(_?id|_?no)?|varunit|upm",
    "fpc": r"fpc\d?",
    "replicate": r".*(rep(?!ly|ort)|jk|brr|boot|bs\w?w|fay).*",
}
TITLES = {
    "weight": r"\b(sampl\w+|person(-level)?|household|design|survey|final|basic|supplement"
    r"|post-?strat\w+) weights?\b",
    "household": r"\b(household|family)\b",
    "strata": r"\b(variance|sampl\w+|design|pseudo-?) ?strat(a|um)\b|strata for variance",
    "psu": r"\bpsu\b|primary sampling unit|cluster for variance",
    "code": r"\b(codes?|occupation|industry)\b(?!.*income)",
    "age": r"^age\b(?! (at|when|of (?!resp)))",
    "person": r"\b(serial|identification|id) (number|no)\b|\bidentifier\b",
}
PERCENT = re.compile(r"(?i)\D*(%|per ?cent|prozent|pourcent|porcentaje|procent|\bpc(_\w+)?\b|\bshare\b|proportion)\D*")
STATISTIC = re.compile(
    r"(?i)(.*\W)?(median|mean|average|rates?|ratio|index|per \d.*|durchschnitt\w*|moyenn?e?|taux)(\W.*)?"
)
COUNTRIES = re.compile(
    r"(?i)(eu|ea|eea)\d\d?([_: ].*)?|(efta|oecd|world|wld|g7|g20)(:.*)?|(european union|euro area)\b.*"
)
ANY_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")
THOUSANDS = re.compile(r"(?i)(.*\W)?(ths(_\w+)?|thousands?|millions?|1[ ,.]?000|tausend|milliers|miles)(\W.*)?")


def is_named(name: str, *kinds: str) -> bool:
    """SDMX-CSV may put a label after the name and a colon. Under several rows of headings, any may say it."""
    parts = name.partition(": ")[0].split(JOINT)
    return any(re.fullmatch(NAMES[kind], part, re.IGNORECASE) for kind in kinds for part in parts)


def is_titled(title: str, kind: str) -> bool:
    return kind in TITLES and bool(re.search(TITLES[kind], title, re.IGNORECASE))
