import { ConflictError, Eq, int, json, model, text } from "modelwatch";
import { expect, test } from "vitest";
import { replicate, store } from "./support/harness.js";

test("a computed json field may be JSON's null", async () => {
  const M = model("M", {
    id: int("pk"),
    body: json(),
    part: json("virtual").as("body -> '$.part'"),
  });
  const db = await store([M]);
  const check = replicate(db, M);
  const parts = [];
  for (const body of [
    { part: null },
    { part: [null] },
    { part: null },
    {},
    { part: 0 },
    { part: [] },
  ])
    parts.push((await db.upsert(M, { id: 1, body })).part);
  expect(parts).toEqual([null, [null], null, null, 0, []]);
  await check();
});

test("a computed field that fails on null does not fail an update of a unique field", async () => {
  const M = model("M", {
    id: int("pk"),
    name: text("unique"),
    k: text(),
    v: int(),
    pair: json("virtual").as("json_object(k, v)"),
  });
  const db = await store([M]);
  const check = replicate(db, M);
  await db.insertMany(
    M,
    ["a", "b"].map((name) => ({ name, k: "k", v: 1 })),
  );
  expect((await db.update(M, { id: 1, name: "c" })).pair).toEqual({ k: 1 });
  await db.updateWhere(M, Eq("id", 2), { name: "d" });
  await db.execute("update M set id = 3 where id = 2");
  await expect(db.update(M, { id: 1, name: "d" })).rejects.toThrow(ConflictError);
  await check();
});
