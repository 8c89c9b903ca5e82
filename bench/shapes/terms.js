// A term is a predicate together with what a person would write for it in SQL, on the row `r`:
//   tests    the condition, once reading the row's JSON and once probing the index tables
//   columns  the columns whose indexes could drive the search
//   owners   queries for the keys of at least its matches, each once
//   exact    whether those are just its matches
//   lookup   a query for just its keys, which an `Or` unites. An `And` of several has none
import * as library from "../../dist/index.js";

const ours = { ...library };

const LABELS = '"_labels:Item"';
const DISKS = '"_members:Item(disks)"';
const OPERATORS = { Eq: "IS", Lt: "<", Lte: "<=", Gt: ">", Gte: ">=" };

const literal = (value) => (typeof value === "string" ? `'${value}'` : String(value));
const list = (values) => values.map(literal).join(", ");
const idsWhere = (test) => `SELECT id AS owner FROM Item r WHERE ${test}`;

function onColumn(name, field, value, test) {
  const shown =
    Array.isArray(value) && value.length > 3 ? `${value.length} values` : JSON.stringify(value);
  return {
    title: `${name}(${field}, ${shown})`,
    predicate: ours[name](field, value),
    tests: [test, test],
    columns: [field],
    owners: [],
    lookup: idsWhere(test),
  };
}

export const [Eq, Lt, Lte, Gt, Gte] = Object.entries(OPERATORS).map(
  ([name, operator]) =>
    (field, value) =>
      onColumn(name, field, value, `r.${field} ${operator} ${literal(value)}`),
);

export const In = (field, values) =>
  onColumn("In", field, values, `r.${field} IN (${list(values)})`);

export const StartsWith = (field, start) =>
  onColumn("StartsWith", field, start, `r.${field} >= '${start}' AND r.${field} < '${start}~'`);

export function Neq(field, value) {
  if (value === null) return onColumn("Neq", field, value, `r.${field} IS NOT NULL`);
  const sides = ["<", ">"].map((side) => idsWhere(`r.${field} ${side} ${literal(value)}`));
  const term = onColumn("Neq", field, value, `r.${field} <> ${literal(value)}`);
  return { ...term, owners: [sides.join(" UNION ALL ")], exact: true };
}

function inTable(title, predicate, inline, table, condition) {
  const lookup = `SELECT owner FROM ${table} WHERE ${condition}`;
  const tests = [inline, `EXISTS (${lookup} AND owner = r.id)`];
  return { title, predicate, tests, columns: [], owners: [lookup], exact: true, lookup };
}

export function Has(value) {
  const inline = `EXISTS (SELECT 1 FROM json_each(r.disks) WHERE atom = '${value}')`;
  return inTable(
    `Has(disks, "${value}")`,
    ours.Has("disks", value),
    inline,
    DISKS,
    `value = '${value}'`,
  );
}

/** The label has one of the values, or any value where none is given. */
function label(name, ...values) {
  const test = values.length ? `IN (${list(values)})` : "IS NOT NULL";
  return inTable(
    name,
    undefined,
    `r.labels ->> '${name}' ${test}`,
    LABELS,
    `name = '${name}' AND value ${test}`,
  );
}

const joined = (terms, word) =>
  [0, 1].map((style) => `(${terms.map(({ tests }) => tests[style]).join(word)})`);

const all = (terms) => ({
  tests: joined(terms, " AND "),
  columns: [...new Set(terms.flatMap(({ columns }) => columns))],
  owners: terms.flatMap(({ owners }) => owners),
  exact: terms.length === 1 && terms[0].exact,
  lookup: terms.length === 1 ? terms[0].lookup : undefined,
});

const named = (name, terms) => ({
  title: `${name}(${terms.map(({ title }) => title).join(", ")})`,
  predicate: ours[name](...terms.map(({ predicate }) => predicate)),
});

export const And = (...terms) => ({ ...all(terms), ...named("And", terms) });

export function Or(...terms) {
  const lookup = terms.map((term) => term.lookup).join(" UNION ");
  return {
    ...named("Or", terms),
    tests: joined(terms, " OR "),
    columns: [],
    owners: [lookup],
    exact: true,
    lookup,
  };
}

export function Match(pairs) {
  const entries = Object.entries(pairs);
  const title = `Match(${entries.map((pair) => pair.join("=")).join(", ")})`;
  return { ...all(entries.map((pair) => label(...pair))), title, predicate: ours.Match(pairs) };
}

/** Takes the forms `a`, `a=b`, `a!=b` and `a in (b,c)`. */
export function Selector(...requirements) {
  const terms = requirements.map((requirement) => {
    const term = label(...requirement.split(/ in \(|!?=|[,)]/).filter(Boolean));
    if (!requirement.includes("!=")) return term;
    return { tests: term.tests.map((test) => `(${test}) IS NOT TRUE`), columns: [], owners: [] };
  });
  const text = requirements.join(",");
  return { ...all(terms), title: `Selector("${text}")`, predicate: ours.Selector(text) };
}

export const EVERYTHING = { title: "all rows", tests: ["1", "1"], columns: [], owners: [] };
