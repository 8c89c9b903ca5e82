import { copyFileSync } from "node:fs";
import { Eq, Match, model, text } from "modelwatch";
import { expect, test } from "vitest";
import { events, first, Owner, START, secondUpdated, Thing } from "./fixtures/format-1.js";
import { file, record, store, table } from "./support/harness.js";

function copy() {
  const path = file();
  copyFileSync(new URL("fixtures/format-1.sqlite", import.meta.url), path);
  return path;
}

test.each([
  ["its models", [Owner, Thing]],
  ["its own description", undefined],
])("a format-1 file opens whole with %s", async (_, models) => {
  const db = await store(models, {}, copy());
  const both = [db.models.Owner, db.models.Thing];
  expect(table(db, both[1])).toEqual([first, secondUpdated]);
  expect([db.count(Thing, Match({ app: "web" })), db.count(Thing, Eq("zone", "west"))]).toEqual([
    1, 1,
  ]);
  expect(await record(db, both, { since: START }).all()).toEqual(events);

  const { summary } = record(db, both);
  await db.delete(Owner, 1);
  expect(await summary("name")).toEqual(["deleted second", "deleted first", "deleted one"]);
});

test("a format-1 file migrates", async () => {
  const Next = model("Thing", { ...Thing.fields, extra: text().default("new") });
  const db = await store([Next], {}, copy());
  expect(table(db, Next)).toEqual([first, secondUpdated].map((row) => ({ ...row, extra: "new" })));
});
