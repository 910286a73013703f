import pytest
import torch
from blobs import clouds, points_of, share

from training.objective.caution import caution, unadapted
from training.objective.components import reduced
from training.objective.discriminant import Discriminant
from training.objective.propagation import Neighbourhood
from training.objective.space import Space


def test_whitening_shrinks_the_largest_components_and_a_depth_has_no_say_by_its_scale():
    source, labels, target, _ = clouds()

    def variances(scale, whitening):
        scaled = (torch.cat([x[..., :32], scale * x[..., 32:]], 2) for x in (source, target))
        first, second = scaled
        return reduced(first, labels, second, (32, 16), 12, whitening)[0][:, 0].var(0)

    plain, whitened = variances(1, 0), variances(1, 1)
    assert whitened.max() / whitened.median() < plain.max() / plain.median() / 2
    torch.testing.assert_close(variances(1000, 0), plain, rtol=0.01, atol=0.01)


def test_the_analysis_sees_past_a_nuisance_that_only_the_target_has():
    source, labels, target, truth = clouds(each=60)
    generator = torch.Generator().manual_seed(1)
    along = source[labels == 0].mean(0) - source[labels == 1].mean(0)
    target = target + torch.randn(len(target), 1, 1, generator=generator) * along
    points = points_of(source, labels, target)
    start = points.first_guess()
    found, _ = Discriminant(points, uneven=True).label(start, Neighbourhood(points, 4), 4, 12)
    assert share(found.argmax(1) == truth) > share(start.argmax(1) == truth) + 0.05


@pytest.mark.parametrize("shift", [0.5, 3.0, 10.0])
def test_a_whole_target_calls_for_no_caution_however_far_it_is(shift):
    source, labels, target, _ = clouds(classes=10, shift=shift, width=512)
    assert caution(Space(source, labels, target, 10)) == 0


@pytest.mark.parametrize("classes", [1, 2])
def test_a_narrow_target_falls_back_on_the_source(classes):
    source, labels, target, truth = clouds(classes=10, shift=0.5)
    target, truth = target[truth < classes], truth[truth < classes]
    assert caution(Space(source, labels, target, 10)) == 1
    assert share(unadapted(source, labels, target, 10).argmax(1) == truth) == 1


def test_caution_rises_by_degrees_as_one_class_takes_over():
    source, labels, target, truth = clouds(classes=10, each=100, shift=0.5)
    one, rest = target[truth == 0], target[truth > 0]
    mixes = (torch.cat([one, rest[:count]]) for count in range(300, 0, -2))
    cautions = torch.tensor([caution(Space(source, labels, mix, 10)) for mix in mixes])
    assert (cautions[0], cautions[-1]) == (0, 1)
    assert cautions.diff().abs().max() < 0.2
