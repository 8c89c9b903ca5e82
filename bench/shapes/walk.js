import { COLUMNS } from "./items.js";
import { orderBy, rangesAfter } from "./order.js";

/**
 * Walks an index in the order of `keys`, from the row `last` on, until it has `limit` raw rows.
 * Each statement is one range of the index. With `byTies`, it takes the first key's values one at a
 * time, which spares SQLite from sorting a long tie where the keys' directions differ.
 */
export function walker(prepare, { index, test, keys, last, limit, byTies }) {
  const from = `FROM Item r INDEXED BY "${index}"`;
  const [first] = keys;
  const range = (depth, condition) => {
    const ties = keys.slice(0, depth).map(({ name }) => `r.${name} IS :${name}`);
    const where = [...ties, condition, test].join(" AND ");
    const order = orderBy(keys.slice(depth));
    return prepare(
      `SELECT ${COLUMNS} ${from} WHERE ${where} ORDER BY ${order} LIMIT CAST(:room AS INTEGER)`,
    ).raw();
  };
  const ranges = [];
  for (let depth = keys.length - 1; last && depth >= Number(byTies); depth--) {
    const conditions = rangesAfter(keys[depth], last[keys[depth].name]);
    ranges.push(...conditions.map((condition) => range(depth, condition)));
  }
  if (!last && !byTies) ranges.push(range(0, "1"));

  const tie = byTies && range(1, "1");
  const firstValue = (condition) =>
    prepare(
      `SELECT r.${first.name} ${from} WHERE ${condition} ORDER BY ${orderBy([first])} LIMIT 1`,
    ).pluck();
  function nextValue(value) {
    for (const condition of value === undefined ? ["1"] : rangesAfter(first, value)) {
      const next = firstValue(condition).get({ [first.name]: value });
      if (next !== undefined) return next;
    }
  }

  return () => {
    const rows = [];
    const take = (statement, values) =>
      rows.push(...statement.all({ ...values, room: limit - rows.length }));
    for (const statement of ranges) if (rows.length < limit) take(statement, last);
    for (let value = last?.[first.name]; byTies && rows.length < limit; ) {
      value = nextValue(value);
      if (value === undefined) break;
      take(tie, { [first.name]: value });
    }
    return rows;
  };
}
