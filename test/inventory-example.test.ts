import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { toDocuments } from "../examples/kube-files/documents.js";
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
    expect.stringMatching(/nameless.json: line 1: item 1 has no metadata.name/),
    expect.stringMatching(/^Passed over .*notes.txt: not named .json/),
  ]);
  expect(code).toBe(1);
});

function written(files) {
  const place = folder();
  for (const [name, content] of Object.entries(files)) writeFileSync(join(place, name), content);
  return place;
}

test("it reads Helm's YAML, joined JSON and watch events, and names what it passes over", async () => {
  const pod = (name, resourceVersion = "1") => ({
    kind: "Pod",
    metadata: { name, uid: name, resourceVersion },
  });
  const events = [
    { type: "ADDED", object: pod("new") },
    { type: "BOOKMARK", object: { kind: "Pod", metadata: { resourceVersion: "2" } } },
    { type: "DELETED", object: pod("gone", "3") },
  ];
  const chart = [
    "# Source: empty.yaml",
    "kind: Service\nmetadata:\n  name: web\n  labels:\n    app: 2024-01-01",
    "kind: List\nitems:\n- kind: Job\n  metadata:\n    generateName: hook-",
  ].map((it) => `---\n${it}\n`.replaceAll("\n", "\r\n"));
  const { code, stdout, stderr } = await run(
    written({
      "chart.yaml": Buffer.from(`\ufeff${chart.join("")}`, "utf16le"),
      "events.jsonl": events.map((it) => JSON.stringify(it)).join("\n"),
      "joined.json": [pod("gone"), pod('"}')].map((it) => JSON.stringify(it, null, 2)).join(""),
      "values.yml": "replicas: 2",
    }),
  );
  expect(stdout).toMatch(/^Loaded 4 objects\n +2 Pod\n +1 Job\n +1 Service\n/);
  expect(stdout).toContain("Labelled app=2024-01-01: 1");
  expect(stdout).not.toContain("gone");
  expect(stderr).toMatch(/^Passed over .*values.yml: it has no Kubernetes objects\n$/);
  expect(code).toBe(0);
});

test("it keeps apart manifests of one name, and passes over the other files of a project", async () => {
  const manifest = (apiVersion, kind, name) =>
    `---\napiVersion: ${apiVersion}\nkind: ${kind}\nmetadata: { ${name} }\n`;
  const hook = manifest("batch/v1", "Job", "generateName: hook-");
  const services = ["v1", "serving.knative.dev/v1"].map((it) => manifest(it, "Service", "name: a"));
  const { code, stdout, stderr } = await run(
    written({
      "dry-run.yaml": `NAME: web\nMANIFEST:\n${hook}${hook}\nNOTES:\nThank you.\n\nNow: run: it`,
      "services.yaml": services.join(""),
      "kind.yaml": "apiVersion: kind.x-k8s.io/v1alpha4\nkind: Cluster",
      "names.json": '["a", "b"]',
      "patch.yaml": "- { op: remove, path: /spec }",
    }),
  );
  expect(stdout).toMatch(/^Loaded 4 objects\n +2 Job\n +2 Service\n/);
  expect(stderr.match(/\w+(?=\.\w+: it has no Kubernetes)/g)).toEqual(["kind", "names", "patch"]);
  expect(code).toBe(0);
});

test("it fails where it finds nothing", async () => {
  const { code, stdout, stderr } = await run(written({ "empty.yaml": "# nothing\n---\n" }));
  expect([code, stdout]).toEqual([1, ""]);
  expect(stderr).toMatch(/empty.yaml.*\nFound no Kubernetes objects/);
});

test("YAML means what it means to Kubernetes", () => {
  const text = "a: &a {mode: 0644, on: yes, path: .}\nb: {<<: *a, at: 2024-01-01T00:00:00Z}";
  expect(toDocuments(text, "a.yaml")[0].value.b).toEqual({
    mode: 420,
    on: true,
    path: ".",
    at: "2024-01-01T00:00:00Z",
  });
});

test.each([
  ["a.yaml", "a: 1\n---\nb: 1\n\tc: 2", /not valid YAML, at line [34]/],
  ["a.yaml", "a: {{ .Values.a }}", /run helm template/],
  ["a.yaml", "kind: Pod\nmetadata: {}\nkind: Job\nmetadata: {}", /Put --- between/],
  ["a.yaml", "a: .inf", /no form for the number/],
  ["a.jsonl", '{}\n{}\n{"a":', /not valid JSON, in the value from line 3/],
])("%s of %j is refused with the cause", (name, text, message) => {
  expect(() => toDocuments(text, name)).toThrow(message);
});
