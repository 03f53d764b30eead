columns:
  leaderboard: [trial, method, kind, budget, seeds, val_accuracy, test_accuracy, test_accuracy_std, keep, span_keep,
    size, params, macs, latency_ms, latency_spread_ms, speedup, batch_latency_ms, batch_latency_spread_ms, batch_speedup,
    pruned_accuracy, executed_macs, bytes, train_macs, seconds, test_low, test_high, val_rank, baseline, difference,
    difference_low, difference_high, p_value, verdict, seeds_needed, metric, val_score, test_score, test_score_std,
    pruned_score, epochs, covers, baseline_epochs, baseline_size, fixed_point_distance, pair_cosine]
  recommendations: [trial, method, kind, budget, seeds, val_accuracy, test_accuracy, test_accuracy_std, keep, span_keep,
    size, params, macs, latency_ms, latency_spread_ms, speedup, batch_latency_ms, batch_latency_spread_ms, batch_speedup,
    pruned_accuracy, executed_macs, bytes, train_macs, seconds, test_low, test_high, val_rank, baseline, difference,
    difference_low, difference_high, p_value, verdict, seeds_needed, sureness, metric, val_score, test_score, test_score_std,
    pruned_score, epochs, covers, baseline_epochs, baseline_size, fixed_point_distance, pair_cosine]
  trials: [trial, method, kind, budget, seed, phase, status, message, selected, confirms, val_accuracy, test_accuracy,
    pruned_accuracy, params, keep, span_keep, size, macs, executed_macs, bytes, latency_ms, latency_spread_ms, speedup,
    batch_latency_ms, batch_latency_spread_ms, batch_speedup, train_macs, seconds, node, device, mlflow_run_id,
    metric, val_score, test_score, pruned_score, epochs, fixed_point_distance, pair_cosine]
commands:
  cache: [--clear, --storage]
  doctor: [--address, --storage]
  export: [--out, --trial, --method, --max-keep, --max-size, --min-accuracy, --min-score, --max-score, --raw, --int8]
  init: []
  list: []
  report: [--out]
  reproduce: [--out, --address, --set, --verbose]
  resume: [--address, --set, --verbose, --retry-failed]
  run: [--out, --address, --set, --verbose, --dry-run]
  status: []
  sync: [--set]
  ui: [--port]
keys: [budgets, calibration, data, data.args, data.classes, data.decimal, data.download, data.drop, data.encoding,
  data.factory, data.image_size, data.max_length, data.mean, data.name, data.normalize, data.path, data.root, data.split_seed,
  data.std, data.target, data.test, data.text, data.train_fraction, data.val_fraction, diagnostics, effort, finetune,
  finetune.batch_size, finetune.crop, finetune.distill, finetune.epochs, finetune.flip, finetune.gamma, finetune.lr,
  finetune.milestones, finetune.momentum, finetune.nesterov, finetune.optimizer, finetune.precision, finetune.schedule,
  finetune.temperature, finetune.warmup_epochs, finetune.weight_decay, format, keep_models, latency, latency.batch_size,
  latency.runtime, method_epochs, methods, methods.edmd.degree, methods.edmd.dictionary, methods.edmd.dictionary_size,
  methods.edmd.epsilon, methods.edmd.max_tt_rank, methods.edmd.rank, methods.edmd.refit, methods.edmd.snapshots,
  methods.edmd.span, methods.edmd.truncation, methods.edmd.tt_share, methods.gradient.epoch, methods.gradient.finish_training,
  methods.gradient.keep, methods.gradient.refit, methods.gradient.scope, methods.gradient.times_weight, methods.hgnp.bound,
  methods.hgnp.interval, methods.hgnp.keep, methods.hgnp.min_width, methods.hgnp.mu, methods.hgnp.neurons_per_round,
  methods.hgnp.pace, methods.hgnp.penalty_in, methods.hgnp.refit, methods.hgnp.scope, methods.hgnp.score_batches,
  methods.hgnp.switch_keep, methods.hgnp.warmup_epochs, methods.koopman.epoch, methods.koopman.finish_training,
  methods.koopman.keep, methods.koopman.refit, methods.koopman.scope, methods.koopman.score, methods.l1.keep, methods.l1.refit,
  methods.l1.scope, methods.layer_shuffle.epoch, methods.layer_shuffle.finish_training, methods.layer_shuffle.keep,
  methods.layer_shuffle.refit, methods.layer_shuffle.scope, methods.magnitude.epoch, methods.magnitude.finish_training,
  methods.magnitude.keep, methods.magnitude.refit, methods.magnitude.rewind, methods.magnitude.scope, methods.obs.keep,
  methods.obs.kind, methods.obs.refit, methods.obs.scope, methods.random.keep, methods.random.kind, methods.random.refit,
  methods.random.scope, methods.scratch.init, methods.scratch.keep, methods.scratch.pretrain_steps, methods.sfp.keep,
  methods.sfp.refit, methods.slimming.keep, methods.slimming.l1, methods.slimming.refit, methods.slimming.scope,
  methods.spectral.init, methods.spectral.l1, methods.spectral.percentile, methods.spectral.protocol, methods.spectral.refit,
  methods.spectral.scope, methods.spline.early_bird, methods.spline.finish_training, methods.spline.keep, methods.spline.merge,
  methods.spline.refit, methods.spline.rho, methods.spline.scope, methods.spline.threshold, methods.taylor.interval,
  methods.taylor.keep, methods.taylor.min_width, methods.taylor.neurons_per_round, methods.taylor.pace, methods.taylor.refit,
  methods.taylor.scope, methods.taylor.score_batches, methods.thinet.keep, methods.thinet.refit, methods.thinet.scope,
  metric, model, model.activation, model.args, model.batch_norm, model.bias, model.blocks, model.channels, model.factory,
  model.head, model.hidden, model.ignore, model.name, model.pretrained, model.revision, model.round_to, model.stages,
  model.stem, model.weights, name, resources, resources.cpu, resources.device, resources.gpu, search, search.autoscaling,
  search.confirm, search.max_concurrent, search.ranges, search.sampler, search.scheduler, search.timeout, search.trial_timeout,
  seeds, size, storage, task, tracking, tracking.experiment, tracking.uri, train, train.batch_size, train.crop,
  train.epochs, train.flip, train.gamma, train.lr, train.milestones, train.momentum, train.nesterov, train.optimizer,
  train.precision, train.schedule, train.weight_decay, trials]
python:
  InputError: []
  MaskMethod: []
  Objective: []
  Objective.distillation_loss: [self, outputs, teacher_outputs]
  Objective.higher_is_better: []
  Objective.loss: [self, outputs, targets]
  Objective.metric: []
  Objective.outputs: []
  Objective.percent: []
  Objective.predict: [self, outputs]
  Objective.score: [self, predictions, targets]
  Results: []
  Results.classes: []
  Results.diagnostics: [self, trial_id]
  Results.draw_diagnostics: [self, trial_id]
  Results.export: [self, out, trial, method, max_keep, max_size, min_accuracy, min_score, max_score, raw, int8,
    say]
  Results.finished: []
  Results.leaderboard: []
  Results.load_model: [self, trial_id]
  Results.normalization: []
  Results.notes: []
  Results.recommendations: []
  Results.sample_scores: [self, trial_id]
  Results.targets: []
  Results.trials: []
  Results.write_report: [self]
  Settings: []
  Study: []
  UnitMethod: []
  WorkError: []
  compare: [paths, out]
  load: [path]
  prune: [model, method, keep, data, task, size, latency, finetune, train, method_epochs, calibration, ignore, round_to,
    seed, settings]
  resume: [path, address, overrides, quiet, retry_failed, verbose]
  run: [study, out, address, overrides, quiet, verbose]
  sync: [path, overrides]
