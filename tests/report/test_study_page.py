from small_run import MARKUP
from small_study import small_study

from jaxshed.report.study.page import study_page
from jaxshed.results.study.study import curve_of
from jaxshed.results.text import number


def test_the_floods_come_first_and_the_curve_and_maps_follow_the_return_period(show):
    study = small_study()[1]
    tab = show(study_page(study))
    assert tab.locator("h2").all_inner_texts()[:3] == [
        "At the outlet",
        "Flood frequency",
        "Critical duration",
    ]
    rarest = curve_of(study, "outlet", "discharge").iloc[-1]
    assert f"{number(rarest['lower'])} to {number(rarest['upper'])}" in tab.locator(".cards").inner_text()
    assert study.summary["uncertainty"]["covers"] in tab.locator("section").first.inner_text()
    tab.locator(".plot").first.press("ArrowRight")
    readout = tab.locator(".readout").first.inner_text()
    assert readout.startswith(f"100 years\nBest estimate: {float(number(rarest['mean']))}")
    maps = tab.locator(".maps").first
    before = maps.locator(".layer").first.get_attribute("src")
    maps.locator("input[type=range]").press("Home")
    assert maps.locator(".layer").first.get_attribute("src") != before
    assert maps.locator("output").inner_text() == "2 years"


def test_names_stay_text_and_the_page_fits_a_phone(show):
    tab = show(study_page(small_study()[1]))
    tab.set_viewport_size({"width": 360, "height": 700})
    assert MARKUP in tab.locator("tbody th").all_inner_texts()
    assert tab.locator("img[onerror]").count() == 0
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360
