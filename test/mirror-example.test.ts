import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { eventually, finish, folder, start, store } from "./support/harness.js";
import { KubeServer } from "./support/kube-server.js";

const MIRROR = ["--import", "tsx", "examples/mirror.ts"];

const object = (kind, name, owner = undefined, ready = false) => ({
  kind,
  metadata: {
    uid: name,
    name,
    namespace: "shop",
    creationTimestamp: "2024-01-01T00:00:00Z",
    ownerReferences: owner && [{ uid: owner }],
  },
  status: { conditions: [{ type: "Ready", status: ready ? "True" : "False" }] },
});
const pod = (name, ready = true) => object("Pod", name, "set", ready);

test("the mirror follows a cluster through errors, a dropped connection, a restart and a 410", async () => {
  const server = new KubeServer();
  onTestFinished(() => server.close());
  const place = folder();
  const [kubeconfig, path] = [join(place, "kubeconfig"), join(place, "mirror.db")];
  writeFileSync(kubeconfig, JSON.stringify(await server.listen()));
  for (const it of [
    object("Deployment", "web"),
    object("ReplicaSet", "set", "web"),
    pod("a"),
    pod("b"),
    pod("c", false),
  ])
    server.apply("ADDED", it);
  server.faults.Pod = [500, 503];

  const launch = () => start([...MIRROR, "--kubeconfig", kubeconfig, "--store", path]);
  let mirror = launch();
  await eventually(() => mirror.lines).toContain("shop/web: 2 ready");
  const db = await store(undefined, { readonly: true }, path);
  const { Resource, Readiness, Progress } = db.models;
  const versions = (objects) =>
    objects.map(({ metadata }) => `${metadata.uid}@${metadata.resourceVersion}`).sort();
  const settled = async (ready) => {
    await eventually(() =>
      versions(db.list(Resource, { detail: 1 }).map((row) => row.object)),
    ).toEqual(versions([...server.objects.values()]));
    await eventually(() => [db.get(Readiness, "web").pods, server.watches.size]).toEqual([
      ready,
      3,
    ]);
  };
  const lists = () => server.requests.filter((it) => !it.watch);
  await settled(2);
  expect(
    lists()
      .filter((it) => it.kind === "Pod")
      .map((it) => it.continue),
  ).toEqual([undefined, undefined, undefined, "token-0"]);
  server.requests = [];

  server.apply("MODIFIED", pod("c"));
  await settled(3);
  server.dropConnections();
  server.apply("DELETED", pod("a"));
  await settled(2);

  server.bookmark();
  const bookmark = `${server.version}`;
  await eventually(() => db.list(Progress).map((it) => it.resourceVersion)).toEqual(
    Array(3).fill(bookmark),
  );
  mirror.child.kill("SIGKILL");
  await mirror.exited;
  server.apply("ADDED", pod("d"));
  mirror = launch();
  await settled(3);
  expect(server.requests.slice(-3).map((it) => it.resourceVersion)).toEqual(
    Array(3).fill(bookmark),
  );
  expect(lists()).toEqual([]);

  server.dropConnections();
  server.apply("DELETED", pod("b"));
  server.oldest = server.version;
  server.faults.Deployment = [410];
  await settled(2);
  await eventually(() => mirror.lines).toContain(
    'Pod: listed 2, {"created":0,"updated":0,"deleted":1}',
  );
  expect(lists()).toHaveLength(3);

  mirror.child.kill("SIGTERM");
  expect(await mirror.exited).toBe(0);
});

test("the mirror connects to nothing unless a kubeconfig is named", async () => {
  const { code, stderr } = await finish(MIRROR);
  expect([code, stderr]).toEqual([1, "Usage: mirror.ts --kubeconfig FILE [--store FILE]\n"]);
});
