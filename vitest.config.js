import { availableParallelism } from "node:os";
import { fileURLToPath } from "node:url";
import { defineConfig } from "vitest/config";

const MOCKING = "test/kubernetes-histories.test.ts";
const source = fileURLToPath(new URL("src", import.meta.url));

// The tests reach only their own servers. With this set, each of their processes would first spend
// a tenth of a second on reading certificates.
delete process.env.NODE_EXTRA_CA_CERTS;

export default defineConfig({
  resolve: {
    alias: [{ find: /^modelwatch(\/\w+)?$/, replacement: `${source}$1/index.ts` }],
  },
  test: {
    // Many tests wait on a process or a timer, so one worker more than cores keeps them all busy.
    maxWorkers: availableParallelism() + 1,
    // Files share a worker's modules, but for the one that replaces a module.
    projects: [
      {
        extends: true,
        test: { name: "shared", include: ["test/*.test.ts"], exclude: [MOCKING], isolate: false },
      },
      { extends: true, test: { name: "apart", include: [MOCKING] } },
    ],
    testTimeout: process.env.MODELWATCH_LONG ? 1_800_000 : 60_000,
    hookTimeout: 60_000,
  },
});
