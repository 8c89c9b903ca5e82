/** The keys of a sort, which end with the primary key. */
export function keysOf(sort) {
  const keys = sort.map((key) => ({ name: key.replace("-", ""), descending: key[0] === "-" }));
  return keys.at(-1)?.name === "id" ? keys : [...keys, { name: "id", descending: false }];
}

export const orderBy = (keys, id = "r.id") =>
  keys
    .map(
      ({ name, descending }) => `${name === "id" ? id : `r.${name}`}${descending ? " DESC" : ""}`,
    )
    .join(", ");

/** The conditions for what follows a value of one key, in order. The value is bound as `:name`. */
export function rangesAfter({ name, descending }, value, column = `r.${name}`) {
  if (value === null) return descending ? [] : [`${column} IS NOT NULL`];
  if (!descending) return [`${column} > :${name}`];
  return [`${column} < :${name}`, ...(name === "owner" ? [`${column} IS NULL`] : [])];
}

/** One condition for all the rows that sort after `row`. */
export function after([key, ...rest], row, id = "r.id") {
  if (!rest.length) return rangesAfter(key, row.id, id)[0];
  const tie = `r.${key.name} IS :${key.name} AND ${after(rest, row, id)}`;
  return `(${[...rangesAfter(key, row[key.name]), tie].join(" OR ")})`;
}
