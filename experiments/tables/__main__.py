from experiments.tables import PAGES, ROOT, refreshed

for page in PAGES:
    old = page.read_text(encoding="utf-8")
    new = refreshed(old)
    if new != old:
        page.write_text(new, encoding="utf-8")
        print("Rewrote", page.relative_to(ROOT))
