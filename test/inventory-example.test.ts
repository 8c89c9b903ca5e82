import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { finish, folder, root } from "./support/harness.js";

const run = (...paths) => finish(["--import", "tsx", "examples/inventory.ts", ...paths]);
const sample = readFileSync(join(root, "examples/sample.json"), "utf8");

test("with no path it loads its sample, queries it and prints the cascade", async () => {
  const { code, stdout } = await run();
  expect(code).toBe(0);
  expect(stdout).toMatch(/^Loaded 8 objects\n +3 Pod\n/);
  expect(stdout).toContain("a snapshot of 8 objects, then parity\n\nLabelled app=web: 5");
  expect(stdout).toContain("updated Pod shop/db-0: revision 1 -> 2");
  expect(stdout.match(/(?<=deleted )\w+/g)).toEqual(["Pod", "Pod", "ReplicaSet", "Deployment"]);
});

test("it reads lists, arrays and single objects in any Unicode form, and names a broken file", async () => {
  const place = folder();
  mkdirSync(join(place, "pods"));
  const named = (name, rest = {}) => ({ metadata: { name, labels: null }, ...rest });
  const utf16 = (json) => Buffer.from(`\ufeff${JSON.stringify(json)}`, "utf16le");
  const files = {
    "mark.json": `\ufeff${sample}`,
    "little.json": utf16({ kind: "SecretList", items: [named("é")] }),
    "big.json": utf16(named("one", { kind: "Lease" })).swap16(),
    "pods/default.json": JSON.stringify([named("bare")]),
    "empty.json": '{"kind":"PodList","items":null}',
    "broken.json": sample.slice(0, 200),
    "nameless.json": "[{}]",
    "notes.txt": "not JSON",
  };
  for (const [name, content] of Object.entries(files)) writeFileSync(join(place, name), content);
  const { code, stdout, stderr } = await run(place);
  expect(stdout).toMatch(/^Loaded 11 objects\n +4 Pod\n.* 1 Lease\n.* 1 Secret\n/s);
  expect(stderr.trim().split("\n")).toEqual([
    expect.stringMatching(/broken.json: not valid JSON/),
    expect.stringMatching(/nameless.json: item 1 has no metadata.name/),
  ]);
  expect(code).toBe(1);
});
