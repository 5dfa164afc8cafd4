"""What a column's heading says that it holds. Each list is of whole words, which may end in s.

No list can cover the world's headings. They break the ties that a table's structure leaves.
"""

import re
import unicodedata

_CJK = "\u3040-\u9fff\uac00-\ud7af"


def words_of(heading: str) -> str:
    """A heading in lower case, with a space between its words: "unitPrice_EUR" is "unit price eur"."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", heading))
    return " ".join(re.findall(r"[^\W_]+|[#%$€£¥]", _unaccented(parted.casefold())))


def _unaccented(text: str) -> str:
    return re.sub("[\u00c0-\u024f]", lambda letter: unicodedata.normalize("NFD", letter[0])[0], text)


def _any_of(words: str) -> re.Pattern[str]:
    """Chinese, Japanese and Korean words match anywhere, since nothing parts them."""
    words = _unaccented(words)
    joined = [word for word in words.split() if re.search(f"[{_CJK}]", word)]
    return re.compile("|".join([rf"(?<!\S)(?:{'|'.join(map(re.escape, words.split()))})s?(?!\S)", *joined]))


_DATE = "date day datum fecha data jour tag timestamp datetime time ds 日付 日期 날짜"
_ITEM = (
    "item product article articulo artikel produkt produit producto prodotto produto ingredient material itemname "
    "lineitem товар 商品 品名 상품"
)
_CODE = "sku upc ean plu gtin barcode stockcode"
_NUMBERING = "id no nr nbr num number nummer numero code ref key # 番号 编号 コード"
_RECEIPT = "receipt transaction ticket invoice order bill check beleg bon"
_RECORD = (
    f"{_RECEIPT} line row index unnamed member card "
    "table seat till register terminal pos lane checkout shift rating age zip postcode kasse tisch caisse caja mesa"
)
_SHOP = "shop store branch location outlet site filiale magasin tienda winkel warehouse district 店舗 门店 門市"
_MONEY = (
    "price cost revenue turnover money value tax vat discount profit margin tip fee paid payment subtotal takings cogs "
    "mrp preis einzelpreis umsatz betrag prix montant precio importe prezzo prijs omzet eur usd gbp $ € £ ¥ % "
    "valor preço pvp pris cena wartość harga fiyat tutar цена сумма "
    "金額 金额 単価 单价 價格 价格 销售额"
)
_WASTE = (
    "waste wasted wastage spoiled spoilage discarded expired outdated outdate unsold leftover leftovers shrinkage "
    "retoure 廃棄"
)
_DELIVERY = "delivered delivery deliveries received receipts supplied geliefert lieferung livré 納品 入荷"
_STOCK = (
    "stock inventory hand left remaining returned return refunded refund produced made plan planned forecast prevision "
    "prognose target bestand 在庫"
)
_CALENDAR = "year month week weekday dow quarter hour minute season jahr monat woche wochentag 曜日 星期"
_WEATHER = (
    "weather temperature temp tmax tmin tavg rain rainfall precipitation precip prcp snow snowfall wind "
    "windspeed cloud sun sunshine humidity pressure dew dewpoint visibility "
    "wetter wettercode temperatur regen niederschlag bewölkung bewoelkung windgeschwindigkeit 天気 天气 気温 气温 降水"
)
_FLAG = (
    "holiday weekend workingday workday open opened closed promo promotion onpromotion event flag soldout "
    "feiertag ferien 祝日"
)
_PEOPLE = "customer guest visitor footfall cover staff employee cashier server user client kunden 客数"
_FILLERS = (
    "is has of on the in out per avg average mean max min high low total daily public school state bank opening speed "
    "gross net unit qty quantity count amount level special sold point"
)

DATE, ITEM, CODE, NUMBERING, SHOP, MONEY = map(_any_of, (_DATE, _ITEM, _CODE, _NUMBERING, _SHOP, _MONEY))
RECEIPT = _any_of(_RECEIPT)
FLAG = _any_of(_FLAG)
PRICE = _any_of("price preis einzelpreis prix precio prezzo prijs preço pris cena 単価 单价")
NAME = _any_of(
    "name description desc detail title bezeichnung beschreibung libellé désignation nombre descripción descrição "
    "descrizione omschrijving nazwa dish 名"
)
GROUP = _any_of(
    "category type group line class family department size brand ingredients warengruppe カテゴリ 分類 类别"
)
VOID = _any_of(
    "void voided cancel cancelled canceled deleted refund refunded storno storniert annulé remboursement reembolso"
)
VARIANT = _any_of("variant variante variation size option modifier point")
STATUS = _any_of("status state type estado tipo")
# What sold, from the plainest word to the most doubtful. The last can be sums of money too.
QUANTITIES = (
    _any_of("sold verkauft absatz vendu vendue vendido verkocht 販売数 売上数 销量 銷量"),
    _any_of(
        "quantity qty unit menge anzahl quantité qté cantidad quantità aantal piece pcs stück "
        "unidade quantidade qtde qtd antal ilość jumlah adet miktar количество 数量 數量 個数 수량"
    ),
    _any_of("kg kilo kilogram weight gewicht lb litre liter volume demand count cnt"),
    _any_of("sale amount 売上 销售"),
)
NOT_SOLD = _any_of(f"{_MONEY} {_WASTE} {_DELIVERY} {_STOCK} {_WEATHER} {_FLAG} {_PEOPLE} void voided")
ORDERED = _any_of("ordered bestellt baked")  # By customers in some files, and by the shop in others.
IDENTIFIER = _any_of(f"{_NUMBERING} {_RECORD} {_CODE} {_SHOP} {_DATE} {_CALENDAR} {_ITEM}")
TAKINGS = _any_of("total gross net sum summe gesamt")
NO_ITEM_NAME = _any_of(
    f"{_PEOPLE} {_MONEY} {_RECORD} {_DATE} {_CALENDAR} {_WEATHER} {_FLAG} void voided status cash zone"
)
_ABOUT_AN_ITEM = re.compile(
    rf"^(is|has) |{_any_of(f'{_WASTE} {_DELIVERY} revenue turnover temperature').pattern}| (price|cost|id)$|^sold out$"
)
_NO_ITEM = _any_of(
    f"{_NUMBERING} {_RECORD} {_SHOP} {_MONEY} {_STOCK} {_CALENDAR} {_WEATHER} {_FLAG} {_PEOPLE} day time ordered"
)
FILLER = _any_of(_FILLERS)
_MEASURE = re.compile(r"(?<=\w) (c|f|mm|cm|km h|kmh|h)$")
_MEASURED = _any_of(_WEATHER)
_STATISTIC = re.compile(r"^(avg|mean) \w|\w (avg|mean|hpa|kmh|km h)$|[^\W\d] mm$")
# Counts that stand for sales only where a table has nothing better.
LAST_RESORT = re.compile(
    r"((daily|total|number of|no of|num) )?"
    r"(value|total|number|num|order|ordered|ticket|transaction|cover|customer|guest|visitor)s?"
)
EXPECTED = re.compile(
    r"((expected|forecast(ed)?|predicted|prediction|prognose|yhat|mean) ?)+(quantity|qty|units|sales|demand)?"
)
TOTAL = re.compile(
    r"(grand[ _]|sub[ -]?|daily |weekly |monthly )?(totals?|totale|totaal|sum|summe|gesamt\w*|average|mean|合計|合计)"
    r"\b\W*(\d[\d/ -]*|\(.*\))?"
    r"|.*\bsubtotal\W*|.*\d total\W*|all items"
)


def is_expected(heading: str) -> bool:
    """Whether a heading names a quantity, and no item."""
    words = words_of(heading)
    return bool(EXPECTED.fullmatch(words)) or (quantity_rank(words) is not None and is_only_quantity(words))


def quantity_rank(words: str) -> int | None:
    """The place in QUANTITIES of the plainest word in a heading, unless it counts something else than sales."""
    if NOT_SOLD.search(words) or re.search(r"\bsold out\b|\b(id|code|size)$", words):
        return None
    rank = next((rank for rank, pattern in enumerate(QUANTITIES) if pattern.search(words)), None)
    if ORDERED.search(words):
        return None if rank is None else len(QUANTITIES)
    return None if rank == len(QUANTITIES) - 1 and TAKINGS.search(words) and "total" not in words else rank


def is_only_quantity(words: str) -> bool:
    """Whether a heading such as "units sold" leaves no word to name an item."""
    for pattern in (*QUANTITIES, FILLER):
        words = pattern.sub("", words)
    return not words.strip()


def is_measurement(words: str) -> bool:
    """Whether a heading is of the weather or of a mean, or has a unit that no goods have."""
    if SHOP.search(words) or quantity_rank(words) is not None:
        return False
    rest = FILLER.sub("", _MEASURED.sub("", _MEASURE.sub("", words)))
    return bool(_STATISTIC.search(words) or (_MEASURED.search(words) and not rest.strip()))


def is_no_item(words: str) -> bool:
    """Whether a column beside those of items is none. "Rain (mm)" is not, but "Cloud bread" and "Chicken stock" are."""
    if _ABOUT_AN_ITEM.search(words) or is_measurement(words):
        return True
    words = words if SHOP.search(words) else _MEASURE.sub("", words)  # "Shop C" is no temperature.
    rest = FILLER.sub("", _NO_ITEM.sub("", re.sub(r"^unnamed \d+$", "row", words)))
    return bool(_NO_ITEM.search(words)) and not rest.strip()
