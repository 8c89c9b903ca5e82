// What the tests of the mirror share. Clean-up goes through the test's context, so they can run together.
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { KubeConfig } from "@kubernetes/client-node/dist/config.js";
import { MaxDetail, model, open } from "modelwatch";
import { mirror, Progress, resource } from "modelwatch/kubernetes";
import { expect, vi } from "vitest";
import { KubeServer } from "./kube-server.js";

export const Pod = model("Pod", resource());
export const Widget = model("Widget", resource());
export const pods = { model: Pod, apiVersion: "v1", kind: "Pod" };
export const widgets = { model: Widget, apiVersion: "example.com/v1", kind: "Widget" };

/** An object in the namespace shop. */
export const object = (kind, name, rest = {}, metadata = {}) => ({
  kind,
  metadata: { name, namespace: "shop", ...metadata },
  ...rest,
});
export const pod = (name, rest = {}, metadata = {}) => object("Pod", name, rest, metadata);

export const until = (check) => vi.waitFor(check, { timeout: 30_000, interval: 20 });

export function configOf(text) {
  const config = new KubeConfig();
  config.loadFromString(text);
  return config;
}

/** A server with Pods of these names, a folder, and the path of a kubeconfig in it. */
export async function serve({ onTestFinished }, names = []) {
  const server = await new KubeServer().listen();
  const place = mkdtempSync(join(tmpdir(), "modelwatch-test-"));
  onTestFinished(() => {
    server.close();
    rmSync(place, { recursive: true, force: true });
  });
  for (const name of names) server.put(pod(name));
  const kubeconfig = join(place, "kubeconfig");
  writeFileSync(kubeconfig, server.kubeconfig());
  return { server, place, kubeconfig, path: join(place, "store.db") };
}

/** The same with a store, and the means to mirror one into the other. */
export async function setUp(context, names = [], models = [Pod, Widget]) {
  const { server, place, path } = await serve(context, names);
  const db = await open(path, [...models, Progress]);
  context.onTestFinished(() => db.close());
  const config = configOf(server.kubeconfig());
  const errors = [];
  const error = ({ message }) => void errors.push(message);
  const start = (sources = [pods], options = {}) =>
    mirror(db, config, sources, { error, ...options });
  const stored = (M = models[0]) =>
    db.list(M, { sort: ["namespace", "name"], detail: MaxDetail }).map((row) => row.object);
  return {
    ...{ server, place, path, db, config, errors, start, stored },
    names: (M = models[0]) => stored(M).map((it) => it.metadata.name),
    /** Starts a mirror, and waits until it is in sync and watching. */
    async follow(sources = [pods], options = {}) {
      const cluster = start(sources, options);
      await cluster.synced();
      await until(() => expect(cluster.status.filter((it) => it.state !== "watching")).toEqual([]));
      return cluster;
    },
    equal: (M = models[0]) => until(() => expect(stored(M)).toEqual(server.objects(M.name))),
  };
}
