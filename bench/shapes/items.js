// The table of the query shapes. A row depends on its number alone, so the small table is a part of
// the large one: a rare value has the same rows in both, and a common value the same share.
import { int, json, labels, model, text } from "../../dist/index.js";

export const Item = model("Item", {
  id: text("pk"),
  namespace: text("key"),
  name: text("key, index"),
  node: text("index"),
  phase: text("index"),
  health: text("index"),
  expires: int("index"),
  owner: text("index").nullable(),
  deleted: int("index").nullable(),
  zone: text("index(place)"),
  rack: int("index(place)"),
  cpu: int(),
  disks: json("index"),
  labels: labels(),
});

/** The rows come in groups of this many, and a rare value belongs to one group. */
export const RARE = 50;
/** Rare values of `expires` lie below, in the middle of, and above the common ones. */
export const EXPIRES = { low: 0, middle: 500_000_001, high: 2_000_000_000 };

/** One to one for each salt, and with no order in common between salts. */
function hash(n, salt) {
  let x = n + Math.imul(salt, 0x9e3779b9);
  for (const factor of [0x85ebca6b, 0xc2b2ae35]) x = Math.imul(x ^ (x >>> 16), factor);
  return (x ^ (x >>> 16)) >>> 0;
}

const hex = (n, salt) => hash(n, salt).toString(16).padStart(8, "0");
export const itemId = (n) => hex(n, 1);

export function item(n) {
  const group = Math.floor(n / RARE);
  const pick = (salt, ...values) => values[hash(n, salt) % values.length];
  const rareExpiry = Object.values(EXPIRES)[group];
  return {
    id: itemId(n),
    namespace: group === 3 ? "lab" : pick(2, "default", "default", "apps", "system"),
    name: `${group === 4 ? "job" : pick(3, "web", "db")}-${hex(n, 4)}`,
    node: `node-${hex(group, 5)}`,
    phase: group === 5 ? "Failed" : pick(6, "Running", "Running", "Pending", "Succeeded"),
    health: group === 6 ? pick(7, "failing", "unknown") : "ok",
    expires: rareExpiry === undefined ? 1000 * (1 + (hash(n, 8) % 1e6)) : rareExpiry + (n % RARE),
    owner: pick(9, null, `owner-${hex(group, 10)}`),
    deleted: group === 7 ? n : null,
    zone: pick(11, "a", "b", "c"),
    rack: group === 8 ? 1000 : hash(n, 12) % 1000,
    cpu: 1 + (hash(n, 13) % 8),
    disks: [`disk-${group}`, pick(14, "shared", "scratch")],
    labels: {
      app: `app-${group}`,
      env: pick(15, "prod", "test"),
      tier: pick(16, "front", "back", "edge"),
      ...(group === 9 && { canary: "true" }),
    },
  };
}

/** A value that the rows of one group have. */
export const ofGroup = (group, field) =>
  Array.from({ length: RARE }, (_, n) => item(RARE * group + n)[field]).find(Boolean);

export const COLUMNS = Object.keys(item(0))
  .map((name) => `r.${name}`)
  .join(", ");

export const decode = (raw) => ({
  id: raw[0],
  namespace: raw[1],
  name: raw[2],
  node: raw[3],
  phase: raw[4],
  health: raw[5],
  expires: raw[6],
  owner: raw[7],
  deleted: raw[8],
  zone: raw[9],
  rack: raw[10],
  cpu: raw[11],
  disks: JSON.parse(raw[12]),
  labels: JSON.parse(raw[13]),
});
