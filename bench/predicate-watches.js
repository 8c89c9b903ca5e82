import assert from "node:assert/strict";
import { And, Eq, Gte, int, Lt, labels, Match, model, open, text } from "../dist/index.js";
import { inTurn, monitored, printTable, round, withFile } from "./measure.js";
import { scattered } from "./rows.js";

const WATCHES = 300;
const CHANGES = 3000;
const EACH = CHANGES / WATCHES;

const Item = model("Item", {
  id: int("pk"),
  namespace: text("index"),
  size: int(),
  state: int(),
  labels: labels(),
});

const rows = Array.from({ length: CHANGES }, (_, id) => {
  const size = scattered(id, CHANGES);
  const part = Math.floor(size / EACH);
  return { id, namespace: `team-${part}`, size, state: 0, labels: { app: `app-${part}` } };
});

/** Each divides the rows among the watches, so together they get the events of one watch of all. */
const PREDICATES = {
  namespace: (part) => Eq("namespace", `team-${part}`),
  label: (part) => Match({ app: `app-${part}` }),
  "range of a number": (part) => And(Gte("size", EACH * part), Lt("size", EACH * (part + 1))),
};

const WRITES = {
  "one call": (db) => db.updateWhere(Item, And(), { state: 1 }),
  async "one after another"(db) {
    for (const { id } of rows) await db.update(Item, { id, state: 1 });
  },
};

function watchedBy(predicates, write) {
  return withFile(async (path) => {
    const db = await open(path, [Item]);
    await db.insertMany(Item, rows);
    const events = predicates.map(() => 0);
    const watches = predicates.map((predicate, at) =>
      db.watch(Item, () => void events[at]++, { predicate, snapshot: false }),
    );
    const caughtUp = () => Promise.all(watches.map((watch) => watch.caughtUp()));
    await caughtUp();
    let took;
    const { stall } = await monitored(async () => {
      const start = performance.now();
      await write(db);
      await caughtUp();
      took = performance.now() - start;
    });
    for (const seen of events) assert.equal(seen, CHANGES / predicates.length);
    await db.close();
    return { took, stall };
  });
}

export async function differentPredicates() {
  const lines = [];
  for (const [how, write] of Object.entries(WRITES)) {
    for (const [by, predicateOf] of Object.entries(PREDICATES)) {
      const sides = [[undefined], Array.from({ length: WATCHES }, (_, part) => predicateOf(part))];
      const stalls = sides.map(() => []);
      const [one, many] = await inTurn(
        sides.map((predicates, side) => async () => {
          const { took, stall } = await watchedBy(predicates, write);
          stalls[side].push(stall);
          return took;
        }),
      );
      const longest = stalls.map((all) => round(Math.max(...all.slice(1))));
      lines.push([by, how, round(one), `${round(many)} (${round(many / one)}×)`, ...longest]);
    }
  }
  printTable(
    "3,000 changes to 300 watches with different predicates",
    [
      "a watch for each",
      "writes",
      "1 watch, ms",
      "300 watches, ms",
      "longest stall with 1, ms",
      "with 300, ms",
    ],
    lines,
  );
}
