def choose_weight(problem, prior, scene, settings):
    return prior.guess_weight(scene)
    yield
