import fc from "fast-check";
import { bool, bytes, date, int, int64, json, model, real, text } from "modelwatch";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { differences } from "../src/cli/differences.js";
import { parseFieldSelector, toPredicate } from "../src/cli/field-selector.js";
import { toYaml } from "../src/cli/yaml.js";
import { shapeOf } from "../src/store/inspect.js";
import { ids, runs, store } from "./support/harness.js";

const AMBIGUOUS = [
  "no",
  "On",
  "y",
  "~",
  "",
  "1:30",
  "0644",
  "1_000",
  "2024-01-01",
  "<<",
  "=",
  "e5",
];

test("YAML gives readers of 1.1 and 1.2 the same value, and has no control characters", () => {
  const unit = fc.constantFrom(..."a1 :#-'\"\\\n\t\u001b\u0085\u009b\u2028\u202e\ufeff\ud800東");
  const texts = fc.oneof(fc.constantFrom(...AMBIGUOUS), fc.string({ unit }));
  const values = fc.oneof(texts, fc.jsonValue(), fc.constantFrom(1e21, 1e-7));
  const check = (given) => {
    const yaml = toYaml([given]);
    expect(yaml).not.toMatch(/[^\P{Cc}\n]|[\u2028\u202e\ufeff]/u);
    for (const version of ["1.1", "1.2"] as const)
      expect(JSON.stringify(parse(yaml, { version }))).toBe(JSON.stringify([given]));
  };
  fc.assert(fc.property(fc.dictionary(texts, values), check), runs(60));
  for (const it of AMBIGUOUS) expect(toYaml(it)).toBe(`"${it}"`);
  expect(toYaml(1e21)).toBe("1.0e+21");
});

const Typed = model("Typed", {
  id: int("pk"),
  note: text("d1").nullable(),
  big: int64().nullable(),
  share: real().nullable(),
  up: bool().nullable(),
  at: date().nullable(),
  raw: bytes().nullable(),
  doc: json().nullable(),
});
const selecting = (selector) => toPredicate(parseFieldSelector(selector), [shapeOf(Typed)]);

test("a field selector reads each value by its field's type", async () => {
  const db = await store([Typed]);
  const values = { note: "a,b=\\", big: 2n ** 60n, share: 0.5, up: false, at: new Date(0) };
  await db.insertMany(Typed, [{ id: 1, ...values, raw: Uint8Array.of(1) }, { id: 2 }]);
  const found = (selector) => ids(db.list(Typed, { predicate: selecting(selector) }));
  for (const term of [
    "note=a\\,b\\=\\\\",
    `big=${2n ** 60n}`,
    "share=5e-1",
    "up=false",
    "at=1970-01-01T01:00+01:00",
    "raw=AQ",
  ]) {
    expect(found(`${term}, id==1,`)).toEqual([1]);
    expect(found(term.replace("=", "!="))).toEqual([2]);
  }
  expect([found("note=,up="), found("at!=")]).toEqual([[2], [1]]);
});

test.each([
  ["id>1", /is not FIELD=VALUE/],
  ["note=a up=true", /stray "="/],
  ["note=a\\b", /stray "\\b"/],
  ["id=", /Typed.id takes a whole number/],
  ["up=yes", /true or false, not "yes"/],
  ["at=2026-02-30", /takes a date/],
  ["at=2026-02-01T10:00", /takes a date/],
  ["doc=1", /holds JSON/],
])("the field selector %s is refused", (selector, message) => {
  expect(() => selecting(selector)).toThrow(message);
});

test("an insertion into an array is one difference", () => {
  expect([...differences("a", { "b.c": [1, 2, 3] }, { "b.c": [1, 9, 2, 3] })]).toEqual([
    { path: 'a["b.c"][1]', from: undefined, to: 9 },
  ]);
});
