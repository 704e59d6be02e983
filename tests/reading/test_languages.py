"""A market written in any language is read rightly or refused, and a note excuses no wrong number.

The words come from Babel's formatters, which the reader does not use.
"""

import datetime
import random
import re
import warnings

import pytest
from babel import Locale, dates, numbers

import lendjax as lj
from lendjax.reading.cells import cldr, words

TOTALS = {
    **{"de_DE": "Gesamtergebnis", "fr_FR": "Total général", "es_MX": "Suma", "pt_BR": "Soma"},
    **{"it_IT": "Totale complessivo", "nl_NL": "Eindtotaal", "pl_PL": "Razem", "cs_CZ": "Celkem"},
    **{"hu_HU": "Összesen", "ro_RO": "Total general", "bg_BG": "Общо", "ru_RU": "Итого"},
    **{"uk_UA": "Разом", "el_GR": "Σύνολο", "tr_TR": "Toplam", "fi_FI": "Yhteensä"},
    **{"da_DK": "I alt", "nb_NO": "Totalt", "hr_HR": "Ukupno", "lt_LT": "Iš viso", "ja_JP": "合計"},
    **{"zh_CN": "合计", "zh_TW": "總計", "ko_KR": "합계", "hi_IN": "कुल", "en_IN": "All India"},
    **{
        "id_ID": "Jumlah",
        "vi_VN": "Tổng cộng",
        "th_TH": "รวม",
        "ar_MA": "المجموع",
        "he_IL": "סך הכל",
    },
}
PLACES = ("{} ({})", "{} [{}]", "{}, {}")


def scale(rng, locale):
    """A word for a power of ten, and its size."""
    while True:
        size, style = 10 ** rng.randint(3, 9), rng.choice(["short", "long"])
        text = numbers.format_compact_decimal(5 * size, format_type=style, locale=locale)
        if word := re.sub(r"\d", "", text).strip():
            return word, 5 * size / int(re.sub(r"\D", "", text))


def is_read(seed, folder):
    rng = random.Random(seed)
    name, total = rng.choice(list(TOTALS.items()))
    locale, place = Locale.parse(name), rng.choice(PLACES)
    code = numbers.get_territory_currencies(locale.territory)[0]
    money = rng.choice(["", code, numbers.get_currency_name(code, 5, locale)])
    (lent, big), (owed, small) = scale(rng, locale), scale(rng, locale)
    headers = [
        place.format(x, f"{word} {money}".strip())
        for x, word in (("Aktiva", lent), ("Passiva", owed))
    ]
    amounts = [rng.randint(10**4, 10**5) * 10**8 for _ in range(6)]
    rows = [[f"A{k}", x / big, 0] for k, x in enumerate(amounts[:3])]
    rows += [[f"B{k}", 0, x / small] for k, x in enumerate(amounts[3:])]
    rows.insert(rng.choice([0, 6, 6]), [total, sum(amounts[:3]) / big, sum(amounts[3:]) / small])
    days = sorted(
        datetime.date(2024, month, rng.randint(1, 28)) for month in rng.sample(range(1, 13), 5)
    )
    style = rng.choice(["short", "medium", "long", "d MMMM y"])
    corridor = [[k, dates.format_date(day, style, locale), k + 1] for k, day in enumerate(days)]
    files = {
        "banks": [["bank", *headers], *rows],
        "corridor": [["floor", "?", "ceiling"], *corridor],
    }
    for key, table in files.items():
        (folder / key).write_text("".join("\t".join(map(str, x)) + "\n" for x in table), "utf-8")
    try:
        with warnings.catch_warnings(action="ignore"):
            market = lj.tables.read(
                folder / "banks",
                corridor=folder / "corridor",
                budget=headers[0],
                demand=headers[1],
                decimal="point",
            )
    except ValueError:
        return False
    found = [*market.game.budgets.tolist()[0], *market.game.demands.tolist()[0]]
    assert [x / found[0] for x in found] == pytest.approx([x / amounts[0] for x in amounts]), seed
    assert market.labels == list(map(str, days)), seed
    return True


@pytest.mark.parametrize("count", [20, pytest.param(200, marks=pytest.mark.thorough)])
def test_right_or_refused_and_mostly_right(tmp_path, count):
    assert sum(is_read(seed, tmp_path) for seed in range(count)) >= 0.6 * count


def test_plain_english_loads_no_other_language(read, monkeypatch):
    opened, resolve = set(), cldr.localedata.resolve_locale_filename
    monkeypatch.setattr(
        cldr.localedata, "resolve_locale_filename", lambda x: opened.add(x) or resolve(x)
    )
    for cached in (cldr.vocabulary, words.words, words._word):
        cached.cache_clear()
    read(
        "Money market survey\nAmounts in millions of euros\n"
        "Bank,City,Lent overnight,Borrowed (revised)\nAsh,Leeds,12,0\nYew,York,0,9\nTotal,,12,9",
        budget="Lent overnight",
        demand="Borrowed",
        links="lender,borrower,credit limit (EUR bn),cost (bp),rating\nAsh,Yew,0.005,10,AA\n",
        corridor="Date,Deposit facility,Marginal lending facility\n5 March 2025,1,4\n",
    )
    assert opened == {"en"}
    read("bank,position (млн)\nAsh,-1\n")
    assert len(opened) > 100
