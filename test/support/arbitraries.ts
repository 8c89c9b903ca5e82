import fc from "fast-check";
import { bool, bytes, date, int, int64, json, labels, real, text } from "modelwatch";

export const fields = { text, int, int64, real, bool, date, bytes, json, labels };

const awkward = [
  "a",
  "A",
  "b",
  "%",
  "_",
  "'",
  '"',
  "\\",
  "é",
  "É",
  "\uffff",
  "\ufffd",
  "😀",
  "𐀀",
  "\n",
];
const textOf = (units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 4 });
export const shortText = textOf([...awkward, "\0"]);
export const labelText = fc.oneof(textOf(awkward), fc.constantFrom("__proto__", "constructor"));

const asJson = (value) => JSON.parse(JSON.stringify(value));

/** Any value that a field type accepts. */
export const values = {
  text: fc.oneof(shortText, fc.string({ unit: "binary" })),
  int: fc.oneof(fc.integer({ min: -2, max: 2 }), fc.maxSafeInteger()),
  int64: fc.oneof(fc.bigInt(-2n, 2n), fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)),
  real: fc
    .oneof(fc.constantFrom(0, 0.1, 1, 2 ** 63), fc.double({ noNaN: true, noDefaultInfinity: true }))
    .map((value) => value + 0),
  bool: fc.boolean(),
  date: fc.date({ noInvalidDate: true }),
  bytes: fc.uint8Array({ maxLength: 4 }),
  json: fc
    .oneof(
      fc.array(fc.oneof(shortText, fc.nat(2)), { maxLength: 3 }),
      fc.jsonValue({ maxDepth: 3 }),
    )
    .map(asJson)
    .filter((value) => value !== null),
  labels: fc.array(fc.tuple(labelText, labelText), { maxLength: 3 }).map(Object.fromEntries),
};
